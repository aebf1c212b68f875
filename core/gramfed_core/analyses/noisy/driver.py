"""`NoisyDriver`: runs a plan with `[privacy]`, and divides its budget. Whatever is not listed here is refused."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from gramfed_core.analyses.noisy.curves import NoisyKaplanMeier
from gramfed_core.analyses.noisy.estimator import Estimator, Ranges
from gramfed_core.analyses.noisy.gram import NoisyCovariance
from gramfed_core.analyses.noisy.models import NoisyLinear, NoisyLogistic
from gramfed_core.analyses.noisy.tables import NoisyTabulation
from gramfed_core.data.features import SITE
from gramfed_core.disclosure import noise
from gramfed_core.disclosure.budget import cost_of
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.bounded import Measurement, NoisyTotal
from gramfed_core.engine.driver import Driver, Totals
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import Question
from gramfed_core.errors import PlanError, ProtocolError
from gramfed_core.moments import fixed

_PLAN_KEYS = (
    *("name", "columns", "rows", "require", "missing", "precision", "pca_correlation"),
    *("levels", "codebook", "derive", "subset", "analyses", "privacy", "sites"),
)
_KEYS = {
    "model": ("name", "formula", "family", "subset"),
    "table": ("name", "columns", "by", "subset", "quartiles"),
    "curve": ("name", "formula", "times", "subset"),
}
_FAMILIES = {"gaussian": NoisyLinear, "binomial": NoisyLogistic}
_OFFERED = "It runs tables, the covariance of `columns`, linear and logistic models, and Kaplan–Meier curves."
_MOST_SUMS = 20_000  # of one query; `noise.on_grid` needs fewer than 2¹⁵


def _refuse_other_keys(stated: Any, allowed: Collection[str], where: str) -> None:
    for key in dataclasses.fields(stated):
        default = key.default_factory() if callable(key.default_factory) else key.default
        if key.name not in allowed and getattr(stated, key.name) != default:
            raise PlanError(f"[privacy] cannot be combined with `{key.name}` in {where}. Leave one of the two out.")


def checked_outline(question: Question) -> Outline:
    """Return the outline. Refuse, by name, the analyses and the keys that have no query with a known sensitivity."""
    for analysis in question.analyses:
        family = getattr(analysis, "family", "gaussian")
        if analysis.table not in _KEYS or family not in _FAMILIES:
            kind = f" (family {family})" * (family not in _FAMILIES)
            raise PlanError(f"[privacy] cannot run {analysis.label}{kind}. {_OFFERED}")
        _refuse_other_keys(analysis, _KEYS[analysis.table], analysis.label)
    if question.is_open:
        raise PlanError("[privacy] needs the plan to name its `columns`, each with a `range` or with [levels].")
    _refuse_other_keys(question, _PLAN_KEYS, "the plan")
    outline = Outline(question)
    requires_site = any(SITE in rows.present for rows in outline.rows.values())
    if any(outline.reads.values()) or outline.schema.lags or outline.by_site or requires_site:
        raise PlanError('[privacy] cannot be combined with predict(), residuals(), lags or "@site".')
    return outline


def _estimators(outline: Outline) -> dict[Analysis, Estimator]:
    """Return the estimator of each analysis that the plan asks for, or say why the plan cannot run."""
    ranges = Ranges(outline)
    found: dict[Analysis, Estimator] = {}
    if outline.question.columns:
        found[outline.covariance] = NoisyCovariance(tuple(map(ranges.term, outline.covariance.features)))
    for analysis in outline.question.analyses:
        stated: Any = analysis
        kind = {"table": NoisyTabulation, "curve": NoisyKaplanMeier}.get(analysis.table) or _FAMILIES[stated.family]
        found[analysis] = kind(stated, ranges)
    ranges.check()
    for analysis in (each for each, estimator in found.items() if next(estimator.run()).width > _MOST_SUMS):
        raise PlanError(f"[privacy] allows {_MOST_SUMS:,} sums for {analysis.label}. Use fewer terms or levels.")
    return found


class NoisyDriver(Driver):
    """Says what each round measures, and takes its totals. The rounds and their sizes follow from the plan alone.

    The analyses get equal parts of ρ. There is no count round, no flow of rows, and no query that a site can decline.
    """

    def __init__(self, outline: Outline, honest: int = 1) -> None:
        """Start from a `checked_outline`. `honest` is how many sites' shares must make the whole noise."""
        if (privacy := outline.question.privacy) is None:
            raise PlanError("The plan has no [privacy].")
        self.privacy, self.rho, self.honest = privacy, cost_of(privacy), honest
        self.estimators = _estimators(outline)
        self._totals: dict[Analysis, NoisyTotal] = {}
        super().__init__(outline)

    def _start(self, wanted: Collection[str]) -> None:
        """Start the estimators, and no exact query."""
        self._running = {analysis: estimator.run() for analysis, estimator in self.estimators.items()}
        self._open = {analysis: next(steps) for analysis, steps in self._running.items()}

    @property
    def measurements(self) -> dict[Analysis, Measurement]:
        """What the next round measures. Over all rounds, their costs add up to `rho`."""
        due, part = {}, self.rho / len(self.estimators)
        for analysis, query in self._open.items():
            shares = self.estimators[analysis].shares
            due[analysis] = Measurement(query, self.outline.rows[analysis], part * shares[self.sums_done] / sum(shares))
        return due

    @property
    def is_first_sum(self) -> bool:
        return not self.sums_done

    @property
    def size(self) -> int:
        return fixed.CELL_BYTES * (1 + sum(query.width for query in self._open.values())) if self._open else 0

    def describe(self) -> list[str]:
        return [
            f"with noise (ρ = {each.rho:.3g}): {each.query.describe()}, over {each.rows.describe()}"
            for each in self.measurements.values()
        ]

    def decode(self, vector: bytes) -> Totals:
        """Keep the round's noisy totals for `advance`. There are no exact ones to return."""
        cells = fixed.from_bytes(vector)
        if cells[0] < 1 or max(map(abs, cells)) >= 1 << 80:
            raise ProtocolError("No data could give this total, so a site sent false sums. Nothing is published.")
        [sites], rest = np.split(cells.astype(np.float64), [1])
        for analysis, each in self.measurements.items():
            own, rest = np.split(rest, [each.query.width])
            step = each.query.sensitivity / noise.GRID
            share = noise.share_sd(each.rho, self.privacy.max_rows, self.honest)
            self._totals[analysis] = NoisyTotal(own * step, share * float(np.sqrt(sites)) * step)
        return Totals({}, np.zeros(0, dtype=np.int64))

    def advance(self, totals: Totals) -> None:
        self.rounds_done = self.sums_done = self.sums_done + 1
        self._open = self._resume(self._open, self._totals.pop)
