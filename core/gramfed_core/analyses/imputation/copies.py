"""How a site completes a copy of its rows."""

import hashlib
from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.imputation.categories import Logit
from gramfed_core.analyses.imputation.equations import Equations, GapDraws
from gramfed_core.analyses.imputation.predictors import Predictors, lacking_in
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import Completion, SiteFacts
from gramfed_core.frozen import frozen

_SWEEPS = 5  # over the gaps of a row that lacks a category and something else


def _seeded_by(values: Floats, key: object) -> np.random.Generator:
    """Return a generator that repeats for the same values and key, and so differs between sites."""
    digest = hashlib.sha256(repr(key).encode())
    digest.update(values.data)
    return np.random.default_rng(np.frombuffer(digest.digest(), "<u4"))


@frozen(eq=False)
class Copy(Completion):
    """One completed copy of the rows, at one step.

    All of a row's gaps are first drawn together from the linear equations. If the row lacks a category, that is only
    the start: in each sweep its categories are drawn from their own models, and then its numbers given those.
    """

    predictors: Predictors
    order: Sequence[int]  # of the predictors in the equations
    centre: Floats  # of the predictors
    equations: Equations
    logits: Sequence[Logit]
    key: tuple[int, ...]  # the seed, the copy and the step

    @property
    def _incomplete(self) -> list[int]:
        return list(self.order[len(self.order) - len(self.equations.sigma) :])

    def complete(self, block: Block, site: SiteFacts) -> Block:
        if self not in block.shared:  # a copy's queries follow each other, so only the last copy is kept
            for earlier in [key for key in block.shared if isinstance(key, Copy)]:
                del block.shared[earlier]
            block.shared[self] = self._filled(block, site)
        features = [self.predictors.features[place] for place in self._incomplete]
        return block.with_columns(dict(zip(features, block.shared[self].T, strict=True)))

    def _filled(self, block: Block, site: SiteFacts) -> Floats:
        """Return the incomplete columns, with their gaps drawn."""
        every, lacking = self.predictors.apply(block, site)[0], lacking_in(block, self.predictors.features)
        if self.predictors not in block.shared:  # row by row, which is how they are hashed
            block.shared[self.predictors] = np.ascontiguousarray(every)
        random, places = _seeded_by(block.shared[self.predictors], self.key), np.flatnonzero(lacking.any(axis=1))
        rows, lacking = every.T.take(places, axis=1).T, lacking.T.take(places, axis=1).T  # those that have a gap
        rows = self._numbers(rows, GapDraws(self.equations, lacking[:, self._incomplete]), random)
        swept = lacking[:, [logit.category.places[0] for logit in self.logits]].any(axis=1)
        if swept.any():
            rows[swept] = self._swept(rows[swept], lacking[swept], random)
        filled = every[:, self._incomplete]
        filled.T[:, places] = rows.T[self._incomplete]
        return filled

    def _numbers(self, rows: Floats, draws: GapDraws, random: np.random.Generator) -> Floats:
        """Fill some gaps in rows of the predictors from the linear equations, in place."""
        drawn, centred = self._incomplete, rows - self.centre
        values = draws(centred[:, self.order[: -len(drawn)]], centred[:, drawn], random) + self.centre[drawn]
        rows[:, drawn] = np.where(draws.lacking, values, rows[:, drawn])
        return rows

    def _swept(self, rows: Floats, lacking: Booleans, random: np.random.Generator) -> Floats:
        numbers = lacking.copy()
        numbers[:, [place for logit in self.logits for place in logit.category.places]] = False
        draws = GapDraws(self.equations, numbers[:, self._incomplete])
        for _ in range(_SWEEPS):
            for logit in self.logits:
                places = logit.category.places
                gaps = np.flatnonzero(lacking[:, places[0]])
                rows[gaps[:, None], places] = logit.category.drawn(rows[gaps], logit.coef, random)
            if numbers.any():
                rows = self._numbers(rows, draws, random)
        return rows
