"""A likelihood is one short file and one line of registration, and reaches the whole product with no edit to it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import gramfed
from gramfed_core.analyses.families import FAMILIES
from support.data import patients, pooled, write_sites

FOLDER = Path(__file__).parent / "likelihoods"
ENTRIES = {"tobit": {"identity": "tobit:Tobit"}}


def table(site):
    rows = patients(site)
    return rows.assign(cost=np.maximum(rows.y - 3, 0))


SITES = [table(site) for site in range(3)]
ALL = pooled(SITES)
X = sm.add_constant(ALL[["x", "z"]]).to_numpy()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    for name, links in ENTRIES.items():
        monkeypatch.setitem(FAMILIES, name, links)


def study(formula="cost ~ x + z", family="tobit", sites=SITES, **keys):
    return gramfed.local(sites, {"model": [{"formula": formula, "family": family, **keys}]})


def fitted(*given, **keys):
    result = study(*given, **keys)
    assert not result.failed
    return result.models["main"]


def estimates(model):
    return np.append(model.coef, model.parameters.estimate), np.append(model.se, model.parameters.se)


def tobit_by_scipy(weights=1.0, clusters=None, x=X, y=None):
    """Return the estimates, their classical errors and their sandwich errors, by numerical derivatives."""
    y = ALL.cost.to_numpy() if y is None else y

    def logliks(at):
        normal = x @ at[:-1], np.exp(at[-1])
        return weights * np.where(y > 0, stats.norm.logpdf(y, *normal), stats.norm.logcdf(0, *normal))

    at = optimize.minimize(lambda at: -logliks(at).mean(), np.ones(x.shape[1] + 1), jac="3-point", tol=1e-9).x
    bread = np.linalg.inv(-approx_hess3(at, lambda at: logliks(at).sum()))
    scores = pd.DataFrame(approx_fprime(at, logliks, centered=True))
    scores = scores if clusters is None else scores.groupby(clusters).sum()
    return at, np.sqrt(np.diag(bread)), np.sqrt(((scores.to_numpy() @ bread) ** 2).sum(axis=0))


def test_it_is_a_short_file():
    assert max(len((FOLDER / f"{name}.py").read_text().splitlines()) for name in ENTRIES) < 100


def test_a_tobit_model_agrees_with_scipy_and_predicts():
    model, (at, se, _) = fitted(), tobit_by_scipy()
    np.testing.assert_allclose(estimates(model), [at, se], rtol=1e-5)
    assert model.iterations <= 8 and model.aic == pytest.approx(8 - 2 * model.loglik)
    assert model.predict({"x": [2], "z": [3]}) == pytest.approx([at[:3] @ [1, 2, 3]], rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_outcome_s_unit_does_not_matter(unit):
    scaled = fitted(sites=[rows.assign(cost=rows.cost * unit) for rows in SITES])
    np.testing.assert_allclose([scaled.coef / unit, scaled.se / unit], [fitted().coef, fitted().se], rtol=1e-8)


@pytest.mark.parametrize(
    ("keys", "clusters", "factor"),
    [({"errors": "hc0"}, None, 1), ({"errors": "hc1"}, None, 360 / 356), ({"cluster": "ward"}, ALL.unit, 36 / 35)],
)
def test_it_gets_weights_and_robust_errors(keys, clusters, factor):
    at, _, se = tobit_by_scipy(ALL.w.to_numpy(), clusters)
    np.testing.assert_allclose(estimates(fitted(weights="w", **keys)), [at, se * np.sqrt(factor)], rtol=1e-5)


def test_it_has_no_leverage():
    with pytest.raises(gramfed.GramfedError, match="no HC2 or HC3"):
        study(errors="hc3")


def test_it_gets_imputation():
    gaps = [rows.assign(z=rows.z.where(rows.index % 8 > 0)) for rows in SITES]
    model, (at, se, _) = fitted(sites=gaps, impute=3), tobit_by_scipy()
    found, errors = estimates(model)
    assert model.n == 360 and model.imputation.imputed == {"z": 45}
    assert (abs(found - at) < se).all() and errors == pytest.approx(se, rel=0.25)


def test_it_gets_heterogeneity():
    own = [
        tobit_by_scipy(x=X[start : start + 120], y=ALL.cost.to_numpy()[start : start + 120]) for start in (0, 120, 240)
    ]
    coef, weights = np.array([(at[1], se[1] ** -2) for at, se, _ in own]).T
    q = weights @ (coef - np.average(coef, weights=weights)) ** 2
    assert fitted(heterogeneity="x").heterogeneity.q == pytest.approx(q, rel=1e-4)


def test_a_level_that_is_always_censored_is_named():
    sites = [rows.assign(flag=(rows.arm == "c") * 1, cost=rows.cost * (rows.arm != "c")) for rows in SITES]
    assert 'Separation: "flag" predicts' in study("cost ~ x + z + flag", sites=sites).failed["main"]


@pytest.mark.slow
def test_it_reaches_a_real_study_the_report_and_verify(lab, cli):
    prelude = (
        f"import sys; sys.path.append({str(FOLDER)!r}); "
        f"from gramfed_core.analyses.families import FAMILIES; FAMILIES['tobit'] = {ENTRIES['tobit']}"
    )
    write_sites(lab.folder, "abc", table)
    plan = 'sites = ["a", "b", "c"]\n[[model]]\nformula = "cost ~ x + z"\nfamily = "tobit"\nerrors = "hc0"'
    coordinator = lab.coordinator(plan, prelude=prelude)
    (lab.folder / "strict.toml").write_text('analyses = ["linear", "robust"]')
    refused = lab.client_arguments("a", "--dry-run", "--trust-members", "--policy", "strict.toml")
    assert "tobit" in cli(*refused, status=1).err
    for site in [lab.client(name, "--trust-members", prelude=prelude) for name in "abc"]:
        site.ends()
    coordinator.ends()
    at, _, se = tobit_by_scipy()
    np.testing.assert_allclose(estimates(gramfed.load("study").models["main"]), [at, se], rtol=1e-5)
    report = (lab.folder / "study" / "report.html").read_text()
    assert "Tobit regression" in report and "log sigma" in report
    cli("verify")
