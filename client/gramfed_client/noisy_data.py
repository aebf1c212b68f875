"""`NoisyData`: a site's rows under a plan with `[privacy]`. Nothing that it says or refuses depends on a row."""

from collections.abc import Sequence
from dataclasses import replace

from gramfed_client.earlier_studies import SentStudy
from gramfed_client.prepared_data import Note, PreparedData
from gramfed_client.row_source import LocalSource, RowSource
from gramfed_client.site_data import SiteData
from gramfed_client.sources.cell_by_cell import read_cell_by_cell
from gramfed_core.analyses.noisy.driver import NoisyDriver, checked_outline
from gramfed_core.data.schema import Kind
from gramfed_core.disclosure.decision import Decision, decide_with_noise
from gramfed_core.disclosure.noise import noisy_vector
from gramfed_core.disclosure.objections import refuse
from gramfed_core.disclosure.other_sites import Sites
from gramfed_core.disclosure.policy import Policy
from gramfed_core.disclosure.protection import PRIVATE
from gramfed_core.engine.collectors import Collector, feed
from gramfed_core.engine.driver import Driver
from gramfed_core.errors import DataError, PolicyError, Remedy
from gramfed_core.names import fold, quoted
from gramfed_core.plan import Plan


class NoisyData(PreparedData):
    """Reads the rows once, and holds them in memory. Its join follows from the plan alone."""

    def __init__(self, source: RowSource, plan: Plan, policy: Policy) -> None:
        self.plan, self.policy, self.outline = plan, policy, checked_outline(plan.question)
        self._privacy = privacy = NoisyDriver(self.outline).privacy
        self._id = source.options.id or ""
        if not isinstance(source, LocalSource):
            raise DataError("[privacy] reads the rows on this machine. Give them without Dask or a scheduler.")
        if privacy.unit and self._id and fold(privacy.unit) != fold(self._id):
            raise DataError(
                f"The plan tells people apart by {quoted(privacy.unit)}, and this site by another column.",
                Remedy("To use the plan's", "id", privacy.unit, is_complete=False),
            )
        self.person = privacy.unit or self._id
        self._schema = schema = replace(self.outline.schema, optional=frozenset(self.outline.schema.columns))
        self.data = SiteData(source, schema, plan.question, watched=False)
        sources = source.table.named_sources()
        self.rows, self.data.stats = read_cell_by_cell(sources, source.options, schema, self.person, privacy.max_rows)
        self.offer, self.codings, self.selected = dict.fromkeys(schema.numbers, Kind.NUMBER), {}, ()
        # The site does not join afresh, or stop, if its data changes: each round's noise covers whichever rows it sums.
        self.digest = self.data.join_digest()

    def scan(self, collectors: Sequence[Collector]) -> Sequence[Collector]:
        return feed(self._schema, (each for each in self.rows if len(each.numbers)), collectors)

    def decision(self, past: Sequence[SentStudy], sites: Sites, fewest: int, driver: Driver | None = None) -> Decision:
        columns = set(map(fold, self._schema.columns))
        exact = [each.title for each in past if each.protection != PRIVATE and columns & set(map(fold, each.columns))]
        spent = sum(each.rho for each in past)
        return decide_with_noise(self.outline, self._privacy, self.policy, self._id, spent, exact, fewest)

    def vector(self, driver: Driver, decision: Decision, sites: int, note: Note = lambda _: None) -> bytes:
        """Return the next round's sums with this site's share of the noise. Each call draws anew, and costs anew."""
        refuse(decision.objections)
        if not isinstance(driver, NoisyDriver) or driver.rho != decision.rho:
            raise PolicyError("The study asks for other totals than the noisy ones that this site approved.")
        measurements = list(driver.measurements.values())
        return noisy_vector(measurements, self.rows, self._schema, driver.privacy.max_rows, driver.honest)
