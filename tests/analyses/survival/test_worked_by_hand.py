"""The small cases that Therneau and Grambsch work by hand in the appendix of Modeling Survival Data (2000)."""

from math import exp, log, sqrt

import pandas as pd
import pytest

import gramfed

PLAIN = {"time": [1, 1, 6, 6, 8, 9], "status": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]}
SPELLS = {
    "start": [1, 2, 5, 2, 1, 7, 3, 4, 8, 8],
    "time": [2, 3, 6, 7, 8, 9, 9, 9, 14, 17],
    "status": [1, 1, 1, 1, 1, 1, 1, 0, 0, 0],
    "x": [1, 0, 0, 1, 0, 1, 1, 1, 0, 0],
}
WEIGHTED = {
    "time": [1, 1, 2, 2, 2, 2, 3, 4, 5],
    "status": [1, 0, 1, 1, 1, 0, 0, 1, 0],
    "x": [2, 0, 1, 1, 0, 1, 0, 1, 0],
    "w": [1, 2, 3, 4, 3, 2, 1, 2, 1],
}


def plain_breslow(r):
    return 2 * log(r) - log(3 * r + 3) - 2 * log(r + 3)


def plain_efron(r):
    return 2 * log(r) - log(3 * r + 3) - log(r + 3) - log(r / 2 + 5 / 2)


def spells_before_the_tie(r):
    return 4 * log(r) - log((r + 1) * (r + 2) * (3 * r + 2) * (3 * r + 1) ** 2)


def weighted_untied(r):
    return 11 * log(r) - log(r * r + 11 * r + 7) - 2 * log(2 * r + 1)


@pytest.mark.parametrize(
    ("rows", "ties", "coef", "loglik"),
    [
        (PLAIN, "breslow", log((3 + sqrt(33)) / 2), plain_breslow),
        (PLAIN, "efron", 1.676857, plain_efron),
        (SPELLS, "breslow", -0.0845261, lambda r: spells_before_the_tie(r) - 2 * log(3 * r + 2)),
        (SPELLS, "efron", -0.0211052, lambda r: spells_before_the_tie(r) - log((3 * r + 2) * (2 * r + 2))),
        (WEIGHTED, "breslow", 0.8595574, lambda r: weighted_untied(r) - 10 * log(11 * r + 5)),
        (
            WEIGHTED,
            "efron",
            0.8726042,
            lambda r: weighted_untied(r) - 10 / 3 * sum(log((7 * r + 3) * k / 3 + 4 * r + 2) for k in (1, 2, 3)),
        ),
    ],
)
def test_a_case_worked_by_hand(rows, ties, coef, loglik):
    keys = {"formula": f"Surv({'start, ' * ('start' in rows)}time, status) ~ x", "ties": ties}
    keys |= {"weights": "w"} if "w" in rows else {}
    model = gramfed.local([pd.DataFrame(rows)], {"model": [keys]}).models["main"]
    below, best, above = (loglik(exp(coef + shift)) for shift in (-1e-3, 0, 1e-3))
    expected = [coef, best, loglik(1), (2 * best - below - above) / 1e-6]
    assert [model.coef[0], model.loglik, model.null_loglik, model.se[0] ** -2] == pytest.approx(expected, abs=2e-6)
