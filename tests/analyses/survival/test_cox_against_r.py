"""Cox models against R's coxph and cox.zph on the pooled rows."""

import numpy as np
import pytest

from support.survival import MODELS, cox


def fitted(name):
    case = MODELS[name]
    model = cox(**case["model"])
    assert (list(model.terms), list(model.separated)) == (case["terms"], case["infinite"])
    assert model.iterations <= (14 if "monotone" in name or name == "outlier" else 5)
    return model, np.array(case["coef"], dtype=float), np.array(case["se"], dtype=float), case["figures"]


@pytest.mark.parametrize("name", [name for name in MODELS if "common" not in name])
def test_a_baseline_for_each_site_is_exact(name):
    model, coef, se, figures = fitted(name)
    np.testing.assert_allclose([model.coef, model.se], [coef, se], 1e-6 if "monotone" in name else 2e-7)
    assert {key: getattr(model, key) for key in figures} == pytest.approx(figures, rel=1e-8)


@pytest.mark.parametrize("name", [name for name in MODELS if "common" in name])
def test_a_common_baseline_is_close(name):
    model, coef, se, figures = fitted(name)
    np.testing.assert_allclose(model.coef / se, coef / se, atol=0.02, rtol=0)
    np.testing.assert_allclose(model.se, se, 0.03 if model.cluster == "@site" else 0.01)  # four clusters average little
    assert {key: getattr(model, key) for key in figures} == pytest.approx(figures, abs=0.1)


def test_proportional_hazards():
    found, expected = cox(**MODELS["ties"]["model"]).proportional_hazards, MODELS["ties"]["test"]
    assert [list(found.terms), list(found.df)] == [expected[k] for k in ("terms", "df")]
    np.testing.assert_allclose([found.chisq, found.p], [expected["chisq"], expected["p"]], 1e-6)
