"""`Result`: all that a study found. Its fields are the keys of result.json; docs/results.md describes them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gramfed_core.analyses import describe, registry
from gramfed_core.analyses.describe import PCA
from gramfed_core.analyses.results.bootstrap_intervals import Bootstrap
from gramfed_core.analyses.results.guarantee import Guarantee
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.origin import Origin
from gramfed_core.analyses.results.shrunken import Shrinkage
from gramfed_core.analyses.results.study_facts import covariance_facts, flow_facts
from gramfed_core.arguments import exported_class
from gramfed_core.array_types import Floats
from gramfed_core.data.schema import SITE
from gramfed_core.engine.display import Part, Table, number, text
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Statement
from gramfed_core.engine.flow import Flow
from gramfed_core.engine.labels import Labels
from gramfed_core.engine.record import from_json
from gramfed_core.moments.correlation import correlation_of, partial_correlation
from gramfed_core.moments.moments import Moments
from gramfed_core.names import listed, printable

FORMAT = 1
# Above this many columns, the matrices that take one line of Python to derive are left out.
WIDE = 200
_SHOWN = 12
_PAPER_ORDER = {"survey": -1, "table": 0, "model": 1, "curve": 2}


@exported_class
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The findings of a study. `gramfed.load` reads them from its folder."""

    format: int = FORMAT
    study: str
    study_id: str | None = None
    fingerprint: str | None = None
    sites: tuple[str, ...]
    sites_left_out: tuple[str, ...] = ()
    n: int  # the rows of the covariance or, if there is none, of the analysis that has most
    flow: Flow | None = None
    columns: tuple[str, ...]
    columns_left_out: dict[str, str] = field(default_factory=dict)
    mean: Floats
    sd: Floats
    covariance: Floats
    correlation: Floats
    correlation_ci: Floats | None
    partial_correlation: Floats | None
    pca: PCA
    pca_correlation: PCA | None
    models: dict[str, Model] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)  # the analyses that have no estimate, and why
    bootstrap: Bootstrap | None = None
    shrinkage: Shrinkage | None = None
    warnings: tuple[str, ...] = ()
    remedies: tuple[str, ...] = ()  # what was done so that nobody stands out; each is among the warnings too
    # "matrix" if every site's rules for one matrix held, "trusted" if the totals are confidential.
    # A result of release 0.1.0 has none.
    protection: str | None = None
    privacy: Guarantee | None = None  # if `protection` is "private"
    confidential: bool = False  # whether its numbers may give a person's values; it follows from `protection`
    # The strictest of any site's policy. They decide what may be published.
    min_count: int = 1
    min_rows: int = 1
    precision: str
    rows: str = "common"  # or "own", as in the plan
    rounds: int = 1
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    dates: dict[str, str] = field(default_factory=dict)
    batches: tuple[str, ...] = ()  # the studies that were added up to give this result
    plan: str | None = None
    # Of the columns and of every model term.
    moments: Moments = field(metadata={"json": False})
    # The estimates of any further kind of analysis, by its section and then, unless a plan has only one, by name.
    # Each section is a key of result.json and an attribute.
    sections: dict[str, Estimate | dict[str, Estimate]] = field(default_factory=dict, metadata={"json": "inline"})

    def __post_init__(self) -> None:
        origin = Origin(
            self.moments, self.levels, self.dates, self.plan, self.sites, self.study_id, self.remedies, self.models
        )
        own, labels = vars(self), self.labels
        own["confidential"] = self.protection == "trusted"
        own["models"] = {name: replace(model, origin=origin).labelled(labels) for name, model in self.models.items()}
        levels = {SITE: self.sites, **self.levels}  # a screen's terms are named as a model's are
        labels = labels.with_terms({name + each: labels.factor(name, each) for name in levels for each in levels[name]})
        own["sections"] = {
            section: found.labelled(labels)
            if isinstance(found, Estimate)
            else {name: estimate.labelled(labels) for name, estimate in found.items()}
            for section, found in self.sections.items()
        }

    @property
    def matrix_columns(self) -> tuple[str, ...]:
        """The columns of the covariance matrix. A plan with `components` has `columns` and no such matrix."""
        return self.columns[: len(self.covariance)]

    @cached_property
    def labels(self) -> Labels:
        return Labels.of_plan(self.plan)

    def __getattr__(self, name: str) -> Any:
        if any(kind.section == name for kind in registry.ANALYSES):
            return self.sections.get(name, {})
        raise AttributeError(f"A result has no attribute {name!r}")

    def estimates(self) -> Iterator[tuple[str, str, Estimate]]:
        """Yield each estimate with its table in the plan and its name, in a paper's order: descriptions first."""
        for kind in sorted(registry.ANALYSES, key=lambda kind: _PAPER_ORDER.get(kind.table, len(_PAPER_ORDER))):
            found = getattr(self, kind.section) or {}
            for name, estimate in ({kind.table: found} if isinstance(found, Estimate) else found).items():
                yield kind.table, name, estimate

    def facts(self) -> Iterator[Statement]:
        """State the facts of the flow and the covariance. Each estimate states its own."""
        if self.flow:
            analysed = (estimate.analysed for _, _, estimate in self.estimates())
            yield from flow_facts(self.flow, {self.n, *filter(None, analysed)})
        width = len(self.matrix_columns)
        yield from covariance_facts(self.n, self.matrix_columns, self.mean[:width], self.sd[:width], self.levels)

    def heading(self) -> str:
        sites = f"{len(self.sites)} site{'s' * (len(self.sites) != 1)} ({listed(self.sites)})"
        return f"{printable(self.study)}: n = {self.of_all(self.n)} from {sites}"

    def of_all(self, n: int) -> str:
        """Write a number of rows, as in "588 of 823 rows" if any were dropped and the total is not hidden."""
        return f"{n:,} of {self.flow.rows:,} rows" if self.flow and self.flow.rows not in (n, None) else f"{n:,}"

    def missing_values(self) -> list[str]:
        """Return a line with the missing counts, if there are any."""
        return [f"Missing values: {counts}"] if self.flow and (counts := self.flow.describe(40)) else []

    def column_table(self, most: int) -> Table:
        rows = zip(self.columns[:most], self.mean, self.sd, strict=False)
        return [["column", "mean", "sd"], *([name, number(mean, 8), number(sd)] for name, mean, sd in rows)]

    def parts(self) -> Sequence[Part]:
        """Return the short form, for `print` and for notebooks."""
        parts: list[Part] = [self.heading(), *self.missing_values(), *(self.privacy.lines() if self.privacy else ())]
        if self.columns:
            parts.append(self.column_table(_SHOWN))
        if len(self.columns) > _SHOWN:
            parts.append(f"… and {len(self.columns) - _SHOWN} more columns")
        for table, name, estimate in self.estimates():
            if tables := estimate.printed():
                parts += [f"\n{table.capitalize()} {printable(name) if name != table else ''}".rstrip(), *tables]
        return [*parts, *(f"Warning: {warning}" for warning in self.warnings)]

    def __repr__(self) -> str:
        return text(self.parts())


def result_from_json(values: Mapping[str, Any], moments: Moments) -> Result:
    from gramfed_core.analyses.results.model_families import model_from_json

    if values.get("privacy"):
        from gramfed_core.analyses.noisy.estimates import noisy_sections

        noisy = noisy_sections(values)
        return from_json(Result, values, models=noisy.pop("models", {}), moments=moments, sections=noisy)
    sections = {
        entry.section: from_json(entry.kind.estimate, values[entry.section])
        if entry.single
        else {name: from_json(entry.kind.estimate, item) for name, item in values[entry.section].items()}
        for entry in registry.ANALYSES
        if entry.section in values and entry.section not in Result.__dataclass_fields__
    }
    models = {name: model_from_json(item) for name, item in values.get("models", {}).items()}
    return from_json(Result, values, models=models, moments=moments, sections=sections)


def build_result(
    shown: Moments, warnings: list[str], *, pca_correlation: bool = False, is_simple_sample: bool = True, **rest: Any
) -> Result:
    """Return a result with all that follows from the moments of the reported columns.

    `pca_correlation` asks for those components above `WIDE` columns too. Only a simple sample has Fisher's intervals.
    """
    covariance = shown.covariance() if shown.columns else np.zeros((0, 0))
    correlation = correlation_of(covariance)
    constant = [name for name, variance in zip(shown.columns, np.diag(covariance), strict=True) if variance == 0]
    if constant:
        warnings = [*warnings, f"Constant, so without correlations: {listed(constant)}."]
    narrow = 0 < len(shown.columns) <= WIDE
    return Result(
        n=shown.n,
        columns=shown.columns,
        mean=shown.mean() if shown.columns else np.zeros(0),
        sd=np.sqrt(np.diag(covariance)),
        covariance=covariance,
        correlation=correlation,
        correlation_ci=describe.correlation_intervals(correlation, shown.n) if narrow and is_simple_sample else None,
        partial_correlation=partial_correlation(correlation) if narrow else None,
        pca=describe.pca(covariance),
        pca_correlation=describe.pca(correlation) if (narrow or pca_correlation) and not constant else None,
        precision="exact" if shown.exact else "fast",
        warnings=tuple(warnings),
        **rest,
    )
