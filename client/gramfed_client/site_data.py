"""`SiteData`: repeatable passes over a site's table, and the account of the rows that were used and dropped."""

from collections.abc import Sequence
from dataclasses import replace

from gramfed_client.row_source import PanelSource, RowSource
from gramfed_client.sources import ReadStats
from gramfed_core.analyses.groups import own_label_warnings
from gramfed_core.array_types import Integers
from gramfed_core.data.schema import Schema
from gramfed_core.engine import flow
from gramfed_core.engine.collectors import Collector, Digest
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import Question
from gramfed_core.errors import Advice, DataError, Remedy
from gramfed_core.names import fold, listed, quoted


def takes_several_passes(outline: Outline) -> bool:
    """Return whether a study reads the rows several times, so that it is worth keeping them parsed."""
    before = (query.transform.unit_means or query.parts > 1 for query in outline.first_round)
    return outline.most_rounds > 1 or bool(outline.schema.panels) or any(before)


class SiteData:
    """A site's table under one schema.

    If `watched`, a change between passes is refused, since it allows differencing.
    """

    def __init__(
        self, source: RowSource, schema: Schema, question: Question | None = None, *, watched: bool, site: str = ""
    ) -> None:
        """`site` is this site's name among the question's, which a plan that reads "@site" needs."""
        self._question = question or Question()
        schema = replace(schema, site=self._question.sites.index(site)) if site else schema
        self._source, self._schema, self._watched = PanelSource(source), schema, watched
        self.stats = ReadStats()
        self.digest = b""

    def scan(self, collectors: Sequence[Collector]) -> Sequence[Collector]:
        done, self.stats = self._source.scan(self._schema, [*collectors, *[Digest()] * self._watched])
        if not (self.stats.rows_read if self._question.sites_may_lack_rows else self.stats.rows_used):
            raise DataError(f"{self.name}: no row is complete.", *self.losses() or ["It has a header and no rows."])
        if self._watched and isinstance(last := done[-1], Digest):
            if self.digest not in (b"", last.value):
                raise DataError("The data changed during the study. Put it back, and run the same command again.")
            self.digest = last.value
            self.stats.notes += own_label_warnings(self.stats.labels)
        return done[: len(collectors)]

    @property
    def name(self) -> str:
        return listed((form.partition(": ")[0] for form in self.stats.forms), 3)

    def join_digest(self) -> bytes:
        """Return the hash by which the site knows that its data is still what it joined with."""
        from gramfed_core.protocol import keys  # whose library a local run need not wait for

        return keys.digest("data", self.digest, *map(fold, (*self._schema.columns, *self._schema.wide)))

    def flow(self, least: int = 1, used: int = 0) -> Integers:
        """Return the site's counts of rows and missing values, withholding those that would reveal 1 to `least` - 1."""
        read, missing = self.stats.rows_read, [self.stats.missing.get(name, 0) for name in self._schema.columns]
        withheld = [0 < read - used < least, *(0 < count < least for count in missing)]
        return flow.site_counts(read, missing, withheld)

    def _missing(self) -> str:
        """List the columns that have missing values, with their counts, the worst first."""
        stats = self.stats
        worst = sorted((item for item in stats.missing.items() if item[1]), key=lambda item: -item[1])
        return listed(
            f"{quoted(name)} in " + ("all (the column is empty)" if count == stats.rows_read else f"{count:,}")
            for name, count in worst
        )

    def summary(self) -> str:
        used, read = self.stats.rows_used, self.stats.rows_read
        before = " That is before any subset." if self._question.has_subset else ""
        before += " A row that lacks a lag is dropped after that." if self._schema.lags else ""
        if self._schema.optional and (missing := self._missing()):
            return f"{self.name}: {read:,} rows, of which each analysis uses those that it can (missing: {missing})."
        if used == read:
            return f"{self.name}: {used:,} rows used, none dropped.{before}"
        dropped = f"{read - used:,} dropped as incomplete (missing: {self._missing()})"
        return f"{self.name}: {used:,} of {read:,} rows used, {dropped}.{before}"

    def why_few_rows(self) -> Advice:
        """Say why few rows are left. If the plan has a subset, name missing values only if they cost half the rows."""
        if not self._question.has_subset:
            return self.losses()
        is_costly = 2 * sum(self.stats.missing.values()) >= self.stats.rows_read
        return "Only the rows in the plan's subset count, so widen it.", *(self.losses() if is_costly else ())

    def losses(self) -> Advice:
        """Say which missing values dropped rows and what to do about it, or nothing if no row was dropped."""
        is_own = self._question.rows == "own"
        if not (missing := self._missing()):
            return ()
        return (
            f"Of {self.stats.rows_read:,} rows, values are missing for {missing}. Leave the worst out, "
            "with `columns` in the plan."
            + ("" if is_own else ' With `rows = "own"` in the plan, a column costs only its own analyses.'),
            Remedy("If the plan names no columns", "ignore", "COLUMN", is_complete=False),
        )
