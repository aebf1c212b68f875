"""The one Newton loop, on objectives whose answers are known by hand or from SciPy."""

import math

import numpy as np
import pytest
from scipy import optimize, special

from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import newton
from gramfed_core.estimation.objective import Objective, OnSeparation, Quadratic
from gramfed_core.estimation.penalty import ElasticNet
from gramfed_core.estimation.step import NewtonStep, ProfiledParameters

RANDOM = np.random.default_rng(0)
X = np.column_stack([np.ones(200), RANDOM.normal(size=(200, 3)), np.arange(200) < 20])
Y = (X[:, 1] - 0.5 * X[:, 2] > RANDOM.logistic(size=200)) * 1.0
NAMES = ["", "a", "b", "c", "level"]


class Given(Objective):
    """An objective from a function that returns the loss, score and information."""

    def __init__(self, derivatives, names=("a",), size=1.0, **settings):
        self.derivatives, self.names, self.size, self.tried = derivatives, names, size, []
        vars(self).update(settings)

    def queries(self, at):
        return []

    def quadratic(self, at, totals):
        self.tried.append(at[0])
        loss, score, information = self.derivatives(at)
        return Quadratic(at, float(np.sum(loss)), np.atleast_1d(score), np.atleast_2d(information), self.size)


def solved(objective, start, penalty=None):
    with pytest.raises(StopIteration) as finished:
        next(newton(objective, np.array(start, dtype=float), penalty))
    return finished.value.value


def logistic(y=Y, x=X, **settings):
    def derivatives(at):
        eta = x @ at
        weights = special.expit(eta) * special.expit(-eta)
        return 2 * np.logaddexp(0, (1 - 2 * y) * eta), (y - special.expit(eta)) @ x, (x.T * weights) @ x

    return Given(derivatives, NAMES[: x.shape[1]], len(y), **settings)


def hyperbola(at):
    """√(1 + x²), on which a full step takes x to −x³."""
    root = np.hypot(1, at)
    return 2 * root, -at / root, root**-3


def test_a_step_that_raises_the_loss_is_halved():
    objective = Given(hyperbola)
    assert solved(objective, [2]).estimate == pytest.approx([0], abs=1e-12)
    assert objective.tried[:4] == pytest.approx([2, -8, -3, -0.5])


def test_a_step_out_of_range_is_cut_to_an_eighth():
    objective = Given(lambda at: hyperbola(at) if abs(at) < 5 else (math.inf, 0, 0))
    solved(objective, [2])
    assert objective.tried[:3] == pytest.approx([2, -8, 0.75])


def test_a_step_that_promises_too_much_is_shortened():
    objective = Given(hyperbola, most_gain=4 * math.sqrt(5) / 5)  # a fifth of the first step's gain
    solved(objective, [2])
    assert objective.tried[:2] == pytest.approx([2, 0])


def test_a_start_out_of_range_is_refused():
    with pytest.raises(ModelError, match="out of range at its start"):
        solved(Given(lambda at: (math.inf, 0, 0)), [0])


def test_it_converges_to_the_last_digits_in_few_steps():
    optimum = solved(objective := logistic(x=X[:, :1]), [2])
    assert optimum.estimate == pytest.approx([special.logit(Y.mean())], abs=1e-14) and objective.steps <= 6
    assert optimum.step.inverse[0] == pytest.approx([1 / (200 * Y.var())], rel=1e-8)


def test_it_stops_at_the_rounding_of_the_sums():
    errors = iter([1e-8, -1e-8] * 20)
    objective = Given(lambda at: (at**2, next(errors) - at, 1))
    assert solved(objective, [1]).estimate == pytest.approx([0], abs=1e-7) and objective.steps == 3


def test_it_waits_until_the_objective_is_settled():
    objective = Given(lambda at: (at**2, -at, 1))
    objective.is_settled = lambda here, step: objective.steps == 4
    solved(objective, [1])
    assert objective.steps == 4


def test_separation_is_followed_to_the_other_terms_limits():
    optimum = solved(objective := logistic(Y * (1 - X[:, 4])), np.zeros(5))
    rest = solved(logistic(Y[20:], X[20:, :4]), np.zeros(4))
    assert optimum.infinite == [4] and not rest.infinite and objective.steps <= 14
    np.testing.assert_allclose(optimum.estimate[:4], rest.estimate, atol=1e-8)


def test_or_it_is_refused_by_name():
    with pytest.raises(ModelError, match="Separation: level predicts"):
        solved(logistic(Y * (1 - X[:, 4]), on_separation=OnSeparation.REFUSE), np.zeros(5))


def test_complete_separation_gives_no_estimate():
    with pytest.raises(ModelError, match="Separation: a predicts"):
        solved(logistic((X[:, 1] > 0) * 1.0, X[:, :2]), np.zeros(2))


def endless(at):
    """e^(−x), which falls for ever as a separated row's loss does."""
    return 2 * np.exp(-at), np.exp(-at), np.exp(-at)


def test_an_objective_that_drops_the_separated_rows_starts_again():
    def without_separated(here, step):
        yield from ()
        objective.derivatives = hyperbola
        return np.array([0.5])

    objective = Given(endless, on_separation=OnSeparation.DROP, without_separated=without_separated)
    assert solved(objective, [0]).estimate == pytest.approx([0], abs=1e-12)
    assert objective.tried[:5] == pytest.approx([0, 1, 2, 3, 0.5])


def test_an_endless_direction_that_leaves_the_range_is_separation():
    with pytest.raises(ModelError, match="Separation: a predicts"):
        solved(Given(lambda at: endless(at) if at < 4.5 else (math.inf, 0, 0)), [0])


def test_a_parameter_whose_information_vanishes_is_infinite():
    def derivatives(at):
        loss, score, information = endless(at[1]) if at[1] < 1.5 else (0, 0, 0)
        return at[0] ** 2 + loss, [-at[0], score], np.diag([1, information])

    assert solved(Given(derivatives, ("a", "b")), [1, 0]).infinite == [1]


def test_a_rise_within_the_roughness_of_the_loss_is_accepted():
    objective = Given(lambda at: (at**2 + 0.01 * (at == 0), -at, 1), roughness=0.02)
    assert solved(objective, [0.01]).estimate == [0] and objective.steps == 2


def test_a_lasso_step_reaches_the_minimum_of_a_quadratic_at_once():
    """With b ≥ 0 and a = 1 − b/2, the penalised score in b is 2 − a − 2b − 1/4."""
    information, target = np.array([[2.0, 1], [1, 2]]), np.array([2.0, 2])
    objective = Given(
        lambda at: (at @ information @ at - 2 * target @ at, target - information @ at, information), "ab"
    )
    optimum = solved(objective, [2 / 3, 2 / 3], ElasticNet(np.zeros(2), np.array([0, 0.25])))
    assert optimum.estimate == pytest.approx([0.75, 0.5]) and objective.steps == 2


@pytest.mark.parametrize("lasso", [0, 9])
def test_an_elastic_net_agrees_with_scipy(lasso):
    y, weights = Y * (1 - X[:, 4]), np.array([0, 1, 0.5, 2, 1])
    penalty = ElasticNet(3 * weights, lasso * weights if lasso else None)
    found, derivatives = solved(logistic(y), [0, 3, 3, 3, 3], penalty).estimate, logistic(y).derivatives

    def split(parts):
        """The penalised loss of a positive and a negative part, in which it is smooth."""
        at = parts[:5] - parts[5:]
        return derivatives(at)[0].sum() + 3 * weights @ at**2 + 2 * lasso * weights @ (parts[:5] + parts[5:])

    parts = optimize.minimize(split, np.zeros(10), jac="3-point", bounds=[(0, None)] * 10, tol=1e-14).x
    np.testing.assert_allclose(found, parts[:5] - parts[5:], atol=1e-5)
    assert (found[3] == 0) == bool(lasso)


def test_a_profile_gives_the_whole_step():
    _, score, information = logistic().derivatives(np.full(5, 0.1))
    profile = ProfiledParameters(information, score, NewtonStep.solving(information[:3, :3], score[:3]))
    outer = NewtonStep.solving(profile.information, profile.score)
    step = profile.joined(outer.move, outer.gain, outer.inverse)
    np.testing.assert_allclose([step.move, *step.inverse], np.linalg.solve(information, np.c_[score, np.eye(5)]).T)
    assert step.gain == pytest.approx(score @ step.move)
