"""y ~ x + w | z + w: the errors and robust tests of two-stage least squares, and two-step GMM.

Any linear method that demeans or differences its columns does the same to the instruments, and then comes here. All
scores are summed in one further round.

GMM needs no round of its own. Let b be the two-stage estimate, d the coefficients of its residuals on the spare
instruments, and S the joint sandwich of the two. Weighting the moments by the inverse of their uncentred covariance
gives b − S_bd·S_dd⁻¹·d, and Hansen's J is dᵀS_dd⁻¹d. Only S_dd is inverted, so a term for each cluster does no harm.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.inference import wald
from gramfed_core.analyses.instruments.linear_forms import Forms, FormSolution
from gramfed_core.analyses.instruments.two_stages import Added, TwoStages
from gramfed_core.analyses.residuals import RegressionSolution
from gramfed_core.analyses.results.instrument_tests import Diagnostic, Instruments
from gramfed_core.array_types import Floats
from gramfed_core.data.design import DesignMatrix
from gramfed_core.engine.analysis import Rounds
from gramfed_core.errors import ModelError
from gramfed_core.estimation.sandwich import Covariance, Variance
from gramfed_core.estimation.scores import Scores
from gramfed_core.estimation.step import times
from gramfed_core.frozen import frozen
from gramfed_core.moments.solve import Fit
from gramfed_core.moments.sweep import Tableau
from gramfed_core.names import quoted

_CONTROL = "the Wu–Hausman test"
_SINGULAR = 1e-9  # the share of a moment's variance that the others must leave


def _first_stage(name: str) -> str:
    return f"the first stage of {quoted(name)}"


def tested_equations(design: DesignMatrix) -> tuple[str, ...]:
    """Name the equations whose scores are summed beside the model's own."""
    first = [_first_stage(design.regressors[place].name) for place in design.endogenous]
    return (*first, _CONTROL) if first else ()


@frozen(eq=False)
class InstrumentedFit(Fit):
    """The fit of two-stage least squares, with the stages that gave it."""

    stages: TwoStages


def instrumented_fit(
    forms: Forms, design: DesignMatrix, titles: Sequence[str], omit: Collection[int]
) -> InstrumentedFit:
    """Fit both stages. `titles` name the regressors and then the excluded instruments, for messages."""
    names = [each.name for each in (*design.regressors, *design.excluded)]
    stages = TwoStages(forms, dict(zip(names, titles, strict=True)), len(design.regressors), design.endogenous, omit)
    return InstrumentedFit(**vars(stages.fit), stages=stages)


def _sizes(fit: Fit, sigma: float) -> Floats:
    return np.sqrt(np.diag(fit.unscaled)) * (sigma or 1.0)


def _of_test(model: RegressionSolution, centre: Floats, added: Added) -> FormSolution:
    """Return a solution for the scores of a test's added coefficients alone."""
    equation, tested = added.equation, slice(-added.count, None)
    squares = float(equation.fit.rss)
    sigma = max(math.sqrt(squares / model.n), 1e-16 * math.sqrt(equation.fit.tss / model.n))
    return FormSolution(
        **vars(replace(model, fit=equation.fit, sigma=sigma)),
        centre=centre,
        residual=equation.residual,
        effects=equation.effects[:, tested],
        hat=equation.terms @ equation.fit.centred_inverse @ equation.terms.T,
        sizes=_sizes(equation.fit, sigma)[tested],
    )


def _of_model(model: RegressionSolution, stages: TwoStages, spare: int) -> FormSolution:
    """Return a solution for the scores of the coefficients, and then of `spare` overidentifying restrictions."""
    second, further = stages.second, stages.spare.equation
    last = slice(len(further.fit.coef) - spare, None)
    return FormSolution(
        **vars(model),
        centre=stages.forms.centre,
        residual=stages.residual,
        effects=np.hstack([second.effects, further.effects[:, last]]),
        hat=stages.regressors @ second.fit.centred_inverse @ second.terms.T,
        sizes=np.append(_sizes(second.fit, model.sigma), _sizes(further.fit, model.sigma)[last]),
    )


def _robust_test(solution: FormSolution, variance: Variance) -> Diagnostic:
    count = len(solution.sizes)
    is_defined = solution.fit.rss and (np.diag(variance.vcov) > 0).all()
    f = wald(solution.fit.coef[-count:], variance.vcov) if is_defined else None
    return Diagnostic.of(math.nan if f is None else f, count, variance.df or solution.df_resid)


def _second_step(stages: TwoStages, joint: Variance) -> tuple[Fit, Variance, Diagnostic]:
    """Return GMM's fit, its covariance and Hansen's J."""
    second, spare, k = stages.second.fit, stages.spare.count, len(stages.fit.coef)
    start = np.append(np.zeros(k), stages.spare.equation.fit.coef[-spare:])
    tableau = Tableau(np.block([[joint.uncorrected, start[:, None]], [start, 0.0]]))
    for place in range(k, k + spare):
        column = tableau.entries((slice(None), place))
        if column[place] <= _SINGULAR * abs(joint.uncorrected[place, place]) or (joint.df or math.inf) <= spare:
            raise ModelError(
                "GMM has no weight matrix: the covariance of the moments is not positive definite, as happens with "
                'too few clusters or periods for the instruments. Use fewer instruments, or leave out method = "gmm".'
            )
        tableau.eliminate(place, column)
    step = tableau.entries((slice(k), -1))
    centred = step.copy()
    if second.intercept:
        centred[0] += math.fsum(second.centre[list(second.kept)] * step[1:])
    fit, _, _ = stages.at(second.coef + step, second.centred_coef + centred)
    combining = np.hstack([np.eye(k), -tableau.entries((slice(k), slice(k, -1)))])
    vcov = np.array([times(combining, times(joint.vcov, row)) for row in combining])
    hansen = Diagnostic.of(-float(tableau.entries((-1, -1))), spare)
    return fit, replace(joint, vcov=(vcov + vcov.T) / 2), hansen


def infer(
    solution: RegressionSolution, stages: TwoStages, errors: Covariance, method: str
) -> Rounds[tuple[Fit, Variance]]:
    """Return the final fit and its covariance, whose figures hold the tests. `solution` is that of the two stages."""
    n, names, fit = solution.n - solution.absorbed, stages.names, stages.fit
    if n <= len(stages.spare.equation.fit.coef):
        raise ModelError(f"{solution.n:,} rows are too few for so many instruments, which would fit them exactly.")
    tested = {_first_stage(names[place]): added for place, added in stages.first.items()}
    tested |= {_CONTROL: stages.control} if stages.control.count else {}
    robust: dict[str, Diagnostic] = {}
    hansen = None
    if errors.is_robust:
        spare = stages.spare.count if method == "gmm" else 0
        solutions = {"": _of_model(solution, stages, spare)}
        for name, added in tested.items():
            if len(added.equation.fit.coef) < n:
                solutions[name] = _of_test(solution, stages.forms.centre, added)
        asked = {name: errors.queries(Scores(solution.rows, equation=name, at=at)) for name, at in solutions.items()}
        totals = iter((yield [query for queries in asked.values() for query in queries]))
        found = {name: errors.variance(at, [next(totals) for _ in asked[name]]) for name, at in solutions.items()}
        variance = found.pop("")
        robust = {name: _robust_test(solutions[name], each) for name, each in found.items()}
        if spare:
            fit, variance, hansen = _second_step(stages, variance)
    else:
        variance = errors.variance(solution, [])

    endogenous = {names[place]: place for place in stages.endogenous}
    tests = Instruments(
        method,
        tuple(endogenous),
        tuple(names[place] for place in stages.excluded),
        first_stage={name: stages.first[place].f_test(n) for name, place in endogenous.items()},
        robust_first_stage={name: robust[_first_stage(name)] for name in endogenous if robust},
        conditional={name: stages.conditional_f(at, n) for name, at in endogenous.items() if len(endogenous) > 1},
        wu_hausman=stages.control.f_test(n) if stages.control.count else None,
        robust_wu_hausman=robust.get(_CONTROL),
        sargan=stages.sargan(n),
        hansen=hansen,
    )
    warnings = tests.doubts(stages.titles)
    if stages.dropped:
        warnings.append(f"Dropped as constant or collinear instruments: {stages.listed(stages.dropped)}.")
    variance = variance.repaired()
    figures = variance.figures | {"instruments": tests}
    return fit, replace(variance, warnings=(*warnings, *variance.warnings), figures=figures)
