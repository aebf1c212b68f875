"""A model with `penalty`: the lasso, ridge or the elastic net on its standardised terms, on glmnet's scale."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.inference import tabulate
from gramfed_core.analyses.penalties.least_squares import LeastSquaresPath
from gramfed_core.analyses.penalties.path import Path, PathFinder
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_families import new_model
from gramfed_core.analyses.results.penalty import Penalty
from gramfed_core.analyses.specification import Method, Specification, Wrapper
from gramfed_core.data.features import Feature
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.shared_rounds import in_shared_rounds
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import ModelError
from gramfed_core.settings import Settings

_PLAIN_KEYS = {"name", "formula", "subset", "weights", "family", "link", "times", "ties", "cause"}


def _cross_validated(penalty: Penalty, path: Path) -> Penalty:
    """Choose the penalty by the folds' mean losses, each of which counts by its weight."""
    weights, losses = path.fold_weights[path.fold_weights > 0], path.fold_losses[path.fold_weights > 0]
    if len(weights) < 3:
        raise ModelError("Cross-validation needs rows in three folds or more, and events in a Cox model.")
    mean = path.fold_losses.sum(axis=0) / weights.sum()
    se = np.sqrt(np.average((losses / weights[:, None] - mean) ** 2, axis=0, weights=weights) / (len(weights) - 1))
    best = int(np.argmax(mean <= mean.min() + 1e-10 * abs(mean.min())))  # of several that tie, the simplest
    simplest = int(np.argmax(mean <= mean[best] + se[best]))
    chosen, lambda_1se = path.lambdas[[best, simplest]].tolist()
    return replace(penalty, chosen=chosen, folds=len(weights), mse=mean, mse_se=se, lambda_1se=lambda_1se)


class Penalised(Wrapper):
    """Takes the place of a method's own fit. It gives no standard errors."""

    own_keys = frozenset({"penalty", "alpha", "lambdas", "folds"})

    @classmethod
    def check_keys(cls, table: Settings, stated: Specification, method: type[Method]) -> None:
        for key, plain in vars(Specification(stated.name, stated.formula)).items():
            if key not in _PLAIN_KEYS | cls.own_keys and getattr(stated, key) != plain:
                raise table.error(key, "cannot be combined with a penalty.")
        if stated.has_instruments or parse_formula(stated.formula).random:
            raise table.error("formula", "has instruments or random effects, which cannot be combined with a penalty.")

    def _finder(self) -> PathFinder:
        if self.method.family.kind == "linear":
            return LeastSquaresPath(self.method)
        if self.method.family.kind == "cox":
            from gramfed_core.analyses.penalties.cox import CoxPath

            return CoxPath(self.method)
        from gramfed_core.analyses.penalties.likelihood import RowsPath

        return RowsPath(self.method)

    def later(self) -> Iterable[Sequence[Query]]:
        return self._finder().later()

    def _level_counts(self) -> Rounds[dict[str, dict[str, int]]]:
        """Count the rows of each level, with no weights. A penalised model may have rare levels."""
        categories = self.method.categories
        indicators = tuple(Feature((piece,)) for pieces in categories.levels.values() for piece in pieces[1:])
        if not indicators:
            return {}
        [[sums]] = yield [Query(Columns(indicators), shape=Shape.SUMS)]
        return categories.empty(categories.shares(sums.mean(), indicators)).counts(sums.n) if sums.n else {}

    def run(self) -> Rounds[Model]:
        method, stated = self.method, self.method.stated
        jobs: list[Rounds[Any]] = [self._finder().run(), self._level_counts()]
        path, counts = yield from in_shared_rounds(jobs)
        shown = len(path.places)
        measure = "mean squared error" if method.family.kind == "linear" else "deviance"
        penalty = Penalty(stated.penalty, path.lambdas, path.coef, float(path.lambdas[0]))
        penalty, warnings = replace(penalty, alpha=stated.alpha, measure=measure), []
        if stated.folds:
            penalty = _cross_validated(penalty, path)
            if penalty.chosen == path.lambdas[-1]:
                warnings.append("The smallest penalty predicts best. State smaller `lambdas`, or use no penalty.")
        estimate = path.coef[path.lambdas.tolist().index(penalty.chosen)]
        used = int(np.count_nonzero(coef := estimate[:shown]))
        model = tabulate(
            method,
            path.places,
            coef,
            np.full((shown, shown), np.nan),
            empty=path.empty,
            df=None,
            clusters=None,
            warnings=warnings,
            n=path.n,
            df_resid=path.n - used,
            df_model=used - (not method.absorbs_intercept),
            penalty=penalty,
        )
        model = method.with_further_parameters(model, estimate, np.full((len(estimate),) * 2, np.nan))
        penalty = replace(penalty, coef=path.coef[:, : len(model.coef)])
        return new_model(**vars(model) | {"level_counts": counts, "penalty": penalty})
