"""The plan that tests/survey/answers.R answers, and the comparison of a result with those answers."""

import numpy as np
import pandas as pd

FORMULAS = {"gaussian": "y ~ x + arm", "binomial": "event ~ x", "poisson": "count ~ x + arm"}


TABLE = {"name": "t", "columns": ["y", "colour", "event"], "by": "arm", "tests": True, "quantiles": [0.2, 0.9]}
OTHER_MODELS = [
    {"name": "cox", "formula": "Surv(time, event) ~ x + arm + strata(@site)"},
    {"name": "ordinal", "formula": "colour ~ I(x / 100) + I(count / 10)", "family": "ordinal"},
]


def sites_of(case):
    return [rows for _, rows in pd.DataFrame(case["rows"]).groupby("site")]


def plan_of(case, *, shares_units=False):
    categories = ["stratum", "arm", "colour", *["unit"] * shares_units]
    return {
        "columns": ["x", "y"],
        "rows": "own",
        **({"subset": "keep == 1"} if case["subset"] else {}),
        "levels": {name: sorted(set(map(str, case["rows"][name]))) for name in categories},
        "survey": case["survey"],
        "table": [TABLE],
        "model": [{"name": family, "formula": formula, "family": family} for family, formula in FORMULAS.items()]
        + OTHER_MODELS,
    }


def close(found, expected, what, rtol=1e-9):
    np.testing.assert_allclose(found, np.array(expected, dtype=float), rtol=rtol, atol=1e-11, err_msg=what)


def assert_equals_r(result, case):
    assert result.survey.df == case["df"] and result.survey.column_df == case["columns"]["df"]
    keys = ("mean", "se", "deff", "total", "total_se", "total_deff")
    for key in keys:
        close(getattr(result.survey, key), case["columns"][key], key)
    close(result.mean, case["columns"]["mean"], "mean")
    close(result.covariance.ravel(), case["covariance"], "covariance")
    close(result.survey.covariance_se.ravel(), case["covariance_se"], "covariance_se")

    columns = result.tables["t"].columns
    for name in ("y", "event"):
        assert list(columns[name].df) == [group["df"] for group in case[name]]
        for key in keys:
            close(getattr(columns[name], key), [group[key][0] for group in case[name]], f"{key} of {name}")
    for own, key in zip(("shares", "shares_se", "shares_deff", "totals", "totals_se"), keys, strict=False):
        close(np.transpose(list(getattr(columns["colour"], own).values())), [each[key] for each in case["colour"]], own)
    for place, key in enumerate(("q1", "median", "q3")):
        found = np.column_stack([getattr(columns["y"], key + end) for end in ("", "_ci", "_se")])
        close(found, [group[place] for group in case["quartiles"]], key)
    for place, key in enumerate(("20%", "90%")):
        found = np.column_stack([getattr(columns["y"], f"quantiles{end}")[key] for end in ("", "_ci", "_se")])
        close(found, [group[place] for group in case["deciles"]], key)
    for name, expected in case["tests"].items():
        test = columns[name].test
        close([test.statistic, test.df, test.df_denominator, test.p], expected, f"test of {name}", 1e-7)

    for name, expected in case["models"].items():
        model = result.models[name]
        assert model.df == model.df_resid == expected["df"] and model.aic is None
        for key in ("coef", "se", "p", "ci"):
            close(getattr(model, key), expected[key], f"{key} of {name}", 1e-6)
    for name, expected in case["other_models"].items():
        model, errors = result.models[name], np.array(expected["se"])
        assert model.loglik is None and model.df == expected["df"]
        assert abs((model.coef - expected["coef"]) / errors).max() < 1e-4, name
        close(model.se, errors, f"se of {name}", 1e-4)
