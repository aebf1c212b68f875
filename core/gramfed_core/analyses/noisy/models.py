"""Linear and logistic regression from noisy totals. Each covariance is the sum of a sampling part and a noise part."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from gramfed_core.analyses.noisy.estimates import NoisyModel
from gramfed_core.analyses.noisy.estimator import DROWNED, Estimator, Ranges, Steps
from gramfed_core.analyses.noisy.gram import Gram, around, matrix_of
from gramfed_core.analyses.noisy.scores import LinearScores, LogisticScores, NoisyScores, ScoreTotals
from gramfed_core.analyses.regression import Regression
from gramfed_core.array_types import Floats
from gramfed_core.data.design import INTERCEPT
from gramfed_core.data.formula import Formula, parse_formula
from gramfed_core.errors import ModelError, PlanError

_LONGEST_STEP = 2.0  # in log odds, or half ranges of the outcome, for each standard deviation
_SLIGHT = 0.15  # noise, in standard errors
_WIDEST = 30  # radius: beyond it, a usual row would be too few steps of the grid


def _raised(matrix: Floats, least: float) -> Floats:
    """Make a noisy symmetric matrix valid, by raising its eigenvalues to `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, least) @ vectors.T)


def _step(totals: ScoreTotals) -> Floats:
    """Return a Newton step. Whitened terms have about equal information, so none is taken to be far below the mean."""
    mean = float(np.diag(totals.information).mean())
    least = float(np.clip(0.8 * mean, totals.matrix_sd, 3 * totals.matrix_sd))
    step = np.linalg.solve(_raised(totals.information, least), totals.score)
    return np.asarray(step / max(1, np.linalg.norm(step) / _LONGEST_STEP))


def _radius(size: int, signal: float) -> float:
    """Return a radius that leaves most rows their full weight, or more of them if the noise stays slight.

    `signal` is the score's standard error over its noise at radius 1.
    """
    return max(math.sqrt(size + math.sqrt(2 * size)), min(_SLIGHT * signal, _WIDEST))


class _Regression(Estimator):
    """A noisy Gram matrix gives the terms' scales and a start. Newton steps follow, and the last two are averaged."""

    def __init__(self, stated: Regression, ranges: Ranges) -> None:
        formula = parse_formula(stated.formula)
        if formula != Formula(formula.text, formula.response, formula.terms, True):
            raise PlanError(
                f"[privacy] cannot run {stated.label}. Its formula must have one outcome, an intercept and plain "
                "terms: no Surv(), offset, instrument or random effect."
            )
        self.stated, self.design = stated, ranges.catalogue.design(formula, intercept=True)
        self.terms, self.outcome = tuple(map(ranges.term, self.design.regressors)), ranges.term(self.design.response)
        if len(self.design.outcome_levels) > 2:
            raise PlanError(f"[privacy] cannot run {stated.label}, whose outcome has more than two levels.")

    @abstractmethod
    def _start(self, gram: Floats, whitening: Floats, coef: Floats, sd: float) -> NoisyScores:
        """Return the first scores, given least squares on z, and the last rounds' noise at a sensitivity of 1."""

    @abstractmethod
    def _in_units(self, coef: Floats, last: ScoreTotals) -> tuple[Floats, float, dict[str, Any]]:
        """Return the coefficients on the outcome's own scale, the factor of their errors, and the family's fields."""

    def run(self) -> Steps:
        size, first = 1 + len(self.terms), Gram((*self.terms, self.outcome))
        total = yield first
        gram = matrix_of(total.values, size + 1)
        inner = _raised(gram[:size, :size], 2 * total.sd)
        whitening = np.linalg.inv(np.linalg.cholesky(inner / inner[0, 0]))
        coef = whitening @ gram[:size, size] / inner[0, 0]
        sd = total.sd / first.sensitivity * math.sqrt(self.shares[0] / sum(self.shares[-2:]))
        query = self._start(gram, whitening, coef / max(1, np.linalg.norm(coef)), sd)
        for _ in self.shares[2:]:
            before = query.read((yield query))
            query = replace(query, coef=query.coef + _step(before))
        last = query.read((yield query))

        # Once the fit has converged, the last score is the difference of two rounds' noise, and both rounds count.
        spread = before.sd**2 + last.sd**2
        has_settled = last.score @ last.score < spread * special.chdtri(size, 1e-3)
        weight = before.sd**2 / spread if has_settled else 1.0
        information = weight * last.information + (1 - weight) * before.information
        meat = _raised(weight * last.meat + (1 - weight) * before.meat, 0)
        n = weight * last.n + (1 - weight) * before.n
        # An information that needed repair would give shrunken coefficients, whose intervals would not cover.
        if n < size + 2 or np.linalg.eigvalsh(information)[0] < 3 * last.matrix_sd * math.sqrt(weight):
            raise ModelError(f"The noise drowns a term, or the terms are collinear. {DROWNED}")
        inverse = np.linalg.inv(information)
        step, sampling = inverse @ last.score, last.dispersion * inverse @ meat @ inverse
        noise = weight * (last.sd**2 + last.matrix_sd**2 * (step @ step) / 2) * inverse @ inverse
        # What a Newton step leaves undone is about half of its mean square change in the linear predictor.
        if not has_settled and step @ last.score / information[0, 0] > 2 * math.sqrt(np.diag(sampling + noise).max()):
            raise ModelError("The fit did not converge in its few rounds. A term may nearly determine the outcome.")
        coef, factor, more = self._in_units(query.coef + weight * step, last)
        unscaling = np.diag([1, *(1 / term.reach for term in self.terms)])
        unscaling[0, 1:] = [-term.middle / term.reach for term in self.terms]
        back = unscaling @ whitening.T
        sampling, noise = (factor**2 * back @ each @ back.T for each in (sampling, noise))
        return self._model(n, back @ coef, sampling + noise, np.diag(noise), more)

    def _model(self, n: float, coef: Floats, vcov: Floats, noise: Floats, more: dict[str, Any]) -> NoisyModel:
        variance, is_logistic = np.diag(vcov), self.stated.family == "binomial"
        z, ci = coef / np.sqrt(variance), around(coef, variance)
        variables = (piece.variable for feature in self.design.regressors for piece in feature.pieces)
        with np.errstate(over="ignore"):
            more |= {"ratio": np.exp(coef), "ratio_ci": np.exp(ci)} if is_logistic else {}
        return NoisyModel(
            name=self.stated.name,
            formula=self.stated.formula,
            family=self.stated.family,
            errors="classical",
            n=round(n),
            terms=(INTERCEPT, *self.design.terms),
            coef=coef,
            se=np.sqrt(variance),
            statistic=z,
            p=2 * special.ndtr(-abs(z)),
            ci=ci,
            vcov=vcov,
            df_resid=round(n) - len(coef),
            df=None,
            df_model=len(self.terms),
            subset=self.stated.subset or None,
            categories={each.name: each.levels for each in variables if each.levels},
            noise_share=noise / variance,
            **more,
        )


class NoisyLinear(_Regression):
    """Least squares in four rounds."""

    shares = (0.18, 0.1, 0.22, 0.5)

    def _start(self, gram: Floats, whitening: Floats, coef: Floats, sd: float) -> NoisyScores:
        size, n = len(coef), max(gram[0, 0], 1)
        reach = 1 + abs(coef[0]) + float(np.linalg.norm(coef[1:])) / 2
        spread = math.sqrt(max(gram[size, size] - n * coef @ coef, 0)) / reach
        return LinearScores(self.terms, self.outcome, whitening, _radius(size, spread / sd), coef, reach)

    def _in_units(self, coef: Floats, last: ScoreTotals) -> tuple[Floats, float, dict[str, Any]]:
        reach = self.outcome.reach
        shifted = reach * coef + self.outcome.middle * (np.arange(len(coef)) == 0)
        return shifted, reach, {"sigma": reach * math.sqrt(last.dispersion)}


class NoisyLogistic(_Regression):
    """Logistic regression in six rounds."""

    shares = (0.14, 0.06, 0.05, 0.05, 0.25, 0.45)

    def __init__(self, stated: Regression, ranges: Ranges) -> None:
        super().__init__(stated, ranges)
        if self.outcome.ends != (0, 1):
            raise PlanError(f"[privacy] needs two levels, or range = [0, 1], for the outcome of {stated.label}.")

    def _start(self, gram: Floats, whitening: Floats, coef: Floats, sd: float) -> NoisyScores:
        risk = float(np.clip((1 + coef[0]) / 2, 0.03, 0.97))
        radius = _radius(len(coef), math.sqrt(max(gram[0, 0], 0) * risk * (1 - risk)) / sd)
        return LogisticScores(self.terms, self.outcome, whitening, radius, np.append(special.logit(risk), 2 * coef[1:]))

    def _in_units(self, coef: Floats, last: ScoreTotals) -> tuple[Floats, float, dict[str, Any]]:
        return coef, 1.0, {"link": "logit"}
