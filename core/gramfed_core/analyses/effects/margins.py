"""`margins`: the mean prediction with every row set to each level of the exposure (marginal standardisation).

One round sums each level's predictions, and their gradient J in the coefficients. By the delta method the means have
the covariance J·V·Jᵀ, where V is the model's own. That takes the other terms' values as fixed.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.effects.exposure import exposure_variable, refusal
from gramfed_core.analyses.families import Family
from gramfed_core.analyses.inference import intervals, two_sided
from gramfed_core.analyses.prediction import LinearPredictor, linear_predictor, mean_slope, variables_of
from gramfed_core.analyses.results.event_counts import FLAG_LEVELS
from gramfed_core.analyses.results.margins import Margins
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_words import ratio_name
from gramfed_core.analyses.specification import Fitter, Wrapper
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

_LARGEST = 1e30  # of a prediction that is summed
_FIGURES = 4  # that come before a level's gradient


@frozen
class Counterfactuals(Transform):
    """For each level of the exposure: whether the row has it, whether the model cannot predict the row at that level,
    the row's weight, and times that weight its prediction and the prediction's gradient."""

    source: Columns
    variables: tuple[Variable, ...]  # those that the predictor reads
    exposure: Variable
    family: Family
    trials: tuple[Feature, ...]  # the successes and failures, if the outcome has both
    predictor: LinearPredictor | None = fitted()

    @property
    def columns(self) -> Columns:
        return self.source

    @property
    def levels(self) -> tuple[str, ...]:
        return self.exposure.levels or FLAG_LEVELS

    @property
    def width(self) -> int:
        return len(self.levels) * (_FIGURES + (len(self.predictor.terms) if self.predictor else self.source.width))

    def describe(self) -> str:
        return f"each row's prediction and its gradient, with {quoted(self.exposure.name)} set to each level"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        predictor, n, prior = required(self.predictor), len(block), self.source.apply(block, site)[1]
        weights = np.ones(n) if prior is None else prior
        if self.trials:
            weights = weights * block.values(self.trials).sum(axis=1)
        values = [block.column(Feature((Piece(each, name=each.name),))) for each in self.variables]
        place = self.variables.index(self.exposure)
        observed, columns = values[place], []
        for level in range(len(self.levels)):
            values[place] = np.full(n, float(level))
            with np.errstate(all="ignore"):
                link = predictor(values)
                mean, slope = self.family.mean(link), mean_slope(self.family, link)
                is_known = np.isfinite(link) & (abs(mean) < _LARGEST)
                found = np.column_stack([np.ones(n), mean, slope[:, None] * predictor.design(values, n)])
            columns += [observed == level, ~is_known, np.where(is_known[:, None], found, 0) * weights[:, None]]
        return np.column_stack(columns), np.sign(weights)


class WithMargins(Wrapper):
    """A model of a mean, and then its margins."""

    def __init__(self, new_inner: Callable[[], Fitter]) -> None:
        super().__init__(new_inner)
        method, design = self.method, self.method.design
        if method.absorbs_intercept or method.family.predicts_levels or method.stated.effects:
            kind = "panel" if method.stated.effects else method.family.adjective
            raise refusal(method, f"{kind} models have no `margins`, since they predict no one mean for a row.")
        trials = (design.response, design.failures) if design.failures else ()
        variables = tuple(variables_of(method))
        self._rows = Counterfactuals(method.columns, variables, exposure_variable(method), method.family, trials)

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self.inner.later(), [Query(self._rows, shape=Shape.SUMS)]]

    def run(self) -> Rounds[Model]:
        model = yield from self.inner.run()
        predictor = linear_predictor(self.method, model, model.aliases)
        [[sums]] = yield [Query(replace(self._rows, predictor=predictor), shape=Shape.SUMS)]
        try:
            return replace(model, margins=self._margins(model, sums.n, sums.total()))
        except ModelError as error:
            return replace(model, warnings=(*model.warnings, f"It has no margins. {error}"))

    def _margins(self, model: Model, n: int, total: Floats) -> Margins:
        name, by_level = self._rows.exposure.name, total.reshape(len(self._rows.levels), -1)
        counts = by_level[:, 0].round().astype(int)
        if counts.sum() < n:
            raise ModelError(
                f"The exposure {quoted(name)} is not 0 or 1 in every row. List its values under [levels], or make "
                "bands of it with cut()."
            )
        if np.count_nonzero(counts) < 2:
            raise ModelError(f"All rows have the same {quoted(name)}.")
        by_level = by_level[counts > 0]
        if by_level[:, 1].any():
            raise ModelError(
                f"It cannot predict every row at each level of {quoted(name)}, since a term was dropped or has no "
                "finite estimate. Merge levels, or drop that term."
            )
        mean, gradient = by_level[:, 3] / by_level[:, 2], by_level[:, _FIGURES:] / by_level[:, 2:3]
        estimated = ~np.isnan(model.coef)
        vcov = model.vcov[np.ix_(estimated, estimated)]

        def errors(gradients: Floats) -> Floats:
            return np.asarray(np.sqrt(np.maximum(((gradients @ vcov) * gradients).sum(axis=1), 0)))

        contrasted = np.append(np.nan, np.ones(len(mean) - 1))  # the first level has no contrast
        positive = np.where(mean > 0, mean, np.nan)
        relative = gradient / positive[:, None]
        difference, difference_se = contrasted * (mean - mean[0]), contrasted * errors(gradient - gradient[0])
        log_ratio, log_se = contrasted * np.log(positive / positive[0]), contrasted * errors(relative - relative[0])
        with np.errstate(all="ignore"):
            return Margins(
                exposure=name,
                levels=tuple(level for level, count in zip(self._rows.levels, counts, strict=True) if count),
                n=tuple(counts[counts > 0].tolist()),
                mean=mean,
                se=errors(gradient),
                ci=intervals(mean, errors(gradient), model.df),
                difference=difference,
                difference_se=difference_se,
                difference_ci=intervals(difference, difference_se, model.df),
                p=two_sided(difference / difference_se, model.df)[0],
                ratio=np.exp(log_ratio),
                log_ratio_se=log_se,
                ratio_ci=np.exp(intervals(log_ratio, log_se, model.df)),
                is_risk=model.family == "binomial" or ratio_name(model) == "risk ratio",
            )
