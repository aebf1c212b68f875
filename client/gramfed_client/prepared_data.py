"""`PreparedData`: a site's rows under one plan, read, summed and checked before anyone is contacted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gramfed_client.disclosure import objections, past_releases, weights
from gramfed_client.disclosure.adjustments import RoundedTable, adjustments
from gramfed_client.disclosure.objections import listed_objections, refuse
from gramfed_client.disclosure.past_releases import Release
from gramfed_client.disclosure.policy import Policy
from gramfed_client.disclosure.review import Review
from gramfed_client.disclosure.survey import Survey
from gramfed_client.offer import codings_offered, offer_of
from gramfed_client.row_source import RowSource
from gramfed_client.site_data import SiteData, takes_several_passes
from gramfed_core.data.schema import Kind
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.count_round import LARGEST_CAP
from gramfed_core.engine.driver import Driver
from gramfed_core.engine.evaluation import Evaluator
from gramfed_core.engine.guards import Terms
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import Question
from gramfed_core.engine.remedies import labels
from gramfed_core.engine.site_totals import SiteTotals
from gramfed_core.errors import DataError, PolicyError
from gramfed_core.frozen import frozen
from gramfed_core.moments import codec
from gramfed_core.names import fold, listed
from gramfed_core.plan import Plan
from gramfed_core.protocol import keys
from gramfed_proto import gramfed_pb2 as pb

Note = Callable[[str], None]


@frozen
class _Cleared:
    """The rows as they may be summed, once any count round is over."""

    survey: Survey
    declined: set[Analysis]
    releases: Sequence[Release]  # for the ledger
    wants_cover: bool = False


class PreparedData:
    """The only way from a site's rows to a vector that may be masked and sent."""

    def __init__(
        self, source: RowSource, plan: Plan, policy: Policy, sketch_key: bytes, home: Path | None = None
    ) -> None:
        self._source, self._policy, self._sketch_key, self.plan = source, policy, sketch_key, plan
        offer, question = None, plan.question
        if question.is_open:
            offer = {name: kind for name, kind in offer_of(source, question).items() if policy.allows(name)}
            question = question.with_found(name for name, kind in offer.items() if question.takes(name, kind))
            if question.is_open:
                raise PolicyError(
                    "This site's policy refuses the study (columns): it lists no numeric column of the data."
                )
        self.outline = outline = Outline(question)
        outline.check_size(len(plan.roster.sites))
        schema = outline.schema
        if takes_several_passes(outline):
            source.keep(home)

        self.data = SiteData(source, schema, question, watched=True)
        self._surveys: dict[object, Survey] = {}
        self._reviews: dict[object, Review] = {}
        self._cleared: dict[object, _Cleared] = {}
        self.survey = self._survey(outline, policy.terms)
        outline.check_dates(self.data.stats.kinds)
        codec.encode((part for totals in self.survey.first.values() for part in totals.parts), len(plan.roster.sites))
        # All that a join says of the data.
        self.offer: Mapping[str, Kind] = offer or {name: self.data.stats.kinds[name] for name in schema.numbers}
        self.codings = codings_offered(self.data.stats.codings)
        self.digest = keys.digest("data", self.data.digest, *map(fold, schema.columns))

    def _survey(self, outline: Outline, terms: Terms | None) -> Survey:
        terms = replace(self._policy.terms | (terms or Terms()), releases=())
        key = tuple((query, *served) for query, served in outline.queries.items()), terms
        if key not in self._surveys:
            rows = Evaluator(self.data, outline.question.precision, self._policy.rules)
            self._surveys[key] = Survey(outline, rows, self._policy, terms, self._sketch_key)
        return self._surveys[key]

    def review(self, past: Sequence[Release], survey: Survey | None = None) -> Review:
        key = survey or self.survey, *(release.name for release in past)
        if key not in self._reviews:
            self._reviews[key] = Review(self._policy, survey or self.survey, past, self.data.losses())
        return self._reviews[key]

    def check(self, past: Sequence[Release] = ()) -> Review:
        """Before joining, so that as far as can be known no refusal comes after others depend on this site."""
        roster, review = self.plan.roster, self.review(past)
        sites = dict.fromkeys(roster.sites if roster.min_sites == len(roster.sites) else (), "")
        found = [
            *objections.to_roster(self._policy, self.outline, len(roster.sites) - roster.dropouts),
            *self.to_sites(self.survey, sites, past),
        ]
        refuse([*found, *review.objections] if found or review.stops_study else ())
        return review

    def to_sites(self, survey: Survey, sites: Mapping[str, str], past: Sequence[Release]) -> list[objections.Objection]:
        releases = (replace(release, sites=sites) for release in survey.releases().values())
        found = (each for now in releases for each in past_releases.to_sites(self._policy, now, past))
        return list({objection.relaxed: objection for objection in found}.values())

    def cover(self, past: Sequence[Release] = ()) -> pb.Cover:
        """What the join says of the policy, and whether a count round is needed."""
        review = self.review(past)
        stated = {name: min(value, LARGEST_CAP) for name, value in vars(review.terms()).items() if type(value) is int}
        terms = review.terms()
        return pb.Cover(
            needed=review.needs_count, hides_site_sums=terms.hides_site_sums, releases=terms.releases, **stated
        )

    def for_columns(self, agreed: Question) -> "PreparedData":
        """For the columns that the sites turn out to share, which may leave more rows complete."""
        if agreed.columns == self.outline.question.columns:
            return self
        return PreparedData(self._source, replace(self.plan, question=agreed), self._policy, self._sketch_key)

    def cleared(self, driver: Driver, past: Sequence[Release], note: Note) -> _Cleared:
        key = driver.counted, bool(driver.sums_done), *(release.name for release in past)
        if key not in self._cleared:
            self._cleared[key] = self._clear(driver, past, note if not driver.sums_done else lambda _: None)
        return self._cleared[key]

    def _clear(self, driver: Driver, past: Sequence[Release], note: Note) -> _Cleared:
        if driver.counted is None:
            survey = self._survey(driver.outline, None)
            if driver.sums_done:
                return _Cleared(survey, set(), ())
            review = self.review(past, survey)
            refuse(review.objections if review.stops_study else ())
            if review.needs_count and driver.terms is None:
                raise PolicyError(_no_count_round(review))
            return _Cleared(survey, set(), list(survey.releases().values()), wants_cover=review.needs_count)

        counted = self._survey(driver.counted.outline, driver.terms)
        before = self.review(past, counted)
        mine = adjustments(self._policy, counted, before, driver.counted, driver.remedies)
        for text in [*(f"At this site: {each}" for each in mine.notes), *self.past_advice(driver, past)]:
            note(text)
        survey = self._survey(driver.outline, driver.terms)
        review, rounded = self.review(past, survey), sorted({fold(read.columns[0]) for _, read, _ in mine.roundings})
        releases = [replace(each, rounded=rounded, was_counted=True) for each in survey.releases().values()]
        if mine.roundings or mine.facts:
            table = RoundedTable(self.data, mine.roundings) if mine.roundings else self.data
            rows = Evaluator(table, driver.outline.question.precision, self._policy.rules)
            rows.adjustments = mine.facts
            mended = Survey(driver.outline, rows, self._policy, survey.terms, self._sketch_key)
            unrounded = [then for then in past if not set(rounded) <= set(then.rounded)]
            mine.declined |= _newly_few(review, review := self.review(unrounded, mended))
            survey = mended
        declined = (mine.declined | review.refused).intersection(driver.outline.analyses)
        if declined:
            why = listed_objections(review.objections, refused=False)
            note(
                why or f"This site declines {labels(declined)}: a cell is few here, and its remedy does not work here."
            )
        return _Cleared(survey, set() if driver.sums_done else declined, releases)

    def past_advice(self, driver: Driver, past: Sequence[Release]) -> list[str]:
        """If a difference from an earlier study was not covered: the rows that would work."""
        if driver.counted is None or not past:
            return []
        review = self.review(past, self._survey(driver.counted.outline, driver.terms))
        found = review.uncovered_past(driver.counted)
        return [listed_objections(found, refused=False)] if found else []

    def vector(
        self, driver: Driver, sites: Mapping[str, str], past: Sequence[Release] = (), note: Note = lambda _: None
    ) -> bytes:
        """The plain vector of the next round, for masking. `sites` gives the identity of each that is in it."""
        if driver.counting:
            survey = self._survey(driver.outline, driver.terms)
            releases = (replace(release, sites=sites) for release in survey.releases().values())
            gives_cover = all(past_releases.can_cover(self._policy, now, past) for now in releases)
            return codec.encode([self.review(past, survey).counts(driver.counting, gives_cover=gives_cover)])
        cleared, queries = self.cleared(driver, past, note), driver.queries
        served, found = driver.outline.queries, dict(cleared.survey.first)
        if fresh := [query for query in queries if query not in found]:
            found |= {totals.query: totals for totals in cleared.survey.rows.totals(fresh)[0]}
        declined = [
            query
            for query in queries
            if cleared.wants_cover
            or not cleared.declined.isdisjoint(served[query.outline()])
            or self._declines(driver, found[query], tuple(served[query.outline()]), note)
        ]
        parts = (codec.noise(q.size) if q in declined else codec.encode(found[q].parts, len(sites)) for q in queries)
        used = [profile.rows for sample, profile in cleared.survey.profiles.items() if not sample.dealt]
        counts = driver.site_counts(
            declined, self.data.flow(self._policy.terms.min_cell, used), wants_cover=cleared.wants_cover
        )
        return b"".join([*parts, codec.encode([counts])])

    def _declines(self, driver: Driver, totals: SiteTotals, analyses: tuple[Analysis, ...], note: Note) -> bool:
        """At version 1 of a study, the only way to decline a query is to leave."""
        found = list(weights.objections(self._policy, totals, analyses, driver.last_weight(totals.query)))[:1]
        if driver.terms is None:
            refuse(found)
            if totals.declined:
                raise DataError(totals.declined)
        elif found or totals.declined:
            note(totals.declined or listed_objections(found, refused=False))
        return bool(found or totals.declined)


def _few_cells(review: Review) -> dict[str, Sequence[Analysis]]:
    cells = ((found.guard, cell) for found in review.few for cell in np.flatnonzero(found.few).tolist())
    return {f"{guard.describe(cell)} {[a.name for a in guard.owners]}": guard.owners_of(cell) for guard, cell in cells}


def _newly_few(before: Review, after: Review) -> set[Analysis]:
    """Rounding can make a cell few that was not counted as such."""
    known = _few_cells(before)
    return {owner for cell, owners in _few_cells(after).items() if cell not in known for owner in owners}


def _no_count_round(review: Review) -> str:
    cells = listed((found.guard.describe(int(found.few.argmax())) for found in review.few), 3)
    return "\n\n".join(
        filter(
            None,
            [
                "This site's policy refuses the study: it needs a count round, and the coordinator or another site "
                "runs a gramfed that has none. Ask them to upgrade, and for a new study."
                + (f" Too few people are among {cells}." if cells else ""),
                listed_objections(review.objections, refused=True),
            ],
        )
    )
