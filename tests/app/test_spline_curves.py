"""A spline is shown as its curve, in any model."""

import numpy as np
import pytest

import gramfed
from gramfed.render.figures.charts import chart
from gramfed_core.data.splines import natural_spline
from gramfed_core.engine.digits import p_value
from support.survival import ROWS, analyse

SPLINE = "ns(age, knots = c(55, 65), Boundary.knots = c(40, 80))"


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_curve_is_the_difference_of_predictions_at_each_level(family):
    analyse(model={"formula": f"status ~ {SPLINE} * sex + x", "family": family}).save("saved")
    model = gramfed.load("saved").models["main"]
    plot = model.plots()[-1]
    for line, sex in zip(plot.series, sorted(set(ROWS.sex)), strict=True):
        links = model.predict({"age": [*line.x, 55], "sex": sex, "x": 0}, scale="link")
        np.testing.assert_allclose(line.y, links[:-1] - links[-1], atol=1e-10)
    assert "against 55" in chart(plot)


def test_the_band_is_walds_and_no_basis_term_is_shown_as_a_ratio():
    model = analyse(model={"formula": f"Surv(time, status) ~ {SPLINE} + strata(@site)"}).models["main"]
    [curve] = model.plots()[-1].series
    basis = np.array([natural_spline(np.array([80.0, 55.0]), (40, 55, 65, 80), False, i) for i in range(3)])
    contrast = basis[:, 0] - basis[:, 1]
    reach = 1.959964 * np.sqrt(contrast @ model.vcov @ contrast)
    np.testing.assert_allclose(curve.intervals[-1], contrast @ model.coef + [-reach, reach], atol=1e-6)
    [row] = model.tables()[2][1:]
    assert row[:2] == ["age, spline", "see its curve"] and row[-1] == p_value(model.wald(list(model.terms)).p)
    assert [each[-3:] for each in model.table()[1:]] == [["", "", ""]] * 3
