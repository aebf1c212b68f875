import numpy as np
import pytest

import gramfed
from gramfed.render.report.methods import methods
from gramfed_core.analyses.groups import own_label_warnings
from support.answers import ROWS, SITES

YEARS = {"year": [str(year) for year in range(2001, 2007)]}


def study(sites=SITES, plan=None, **model):
    return gramfed.local(sites, {"model": [{"formula": "y ~ x", **model}], **(plan or {})})


def doubts(result):
    return [warning for warning in result.warnings if "within one site" in warning]


def test_the_heading_says_whether_groups_are_shared():
    own, shared = study(cluster="year"), study(plan={"levels": YEARS}, cluster="Year")
    assert (own.models["main"].clusters, shared.models["main"].clusters) == (18, 6)
    assert own.models["main"].title().endswith("by year within site")
    assert shared.models["main"].title().endswith("by Year")
    assert "within one site" not in shared.plan + methods(shared) and not doubts(shared)
    assert "Reference levels" not in methods(shared)


@pytest.mark.parametrize("keys", [{"cluster": "g"}, {"effects": "fixed", "unit": "g"}])
def test_a_warning_needs_evidence(keys):
    assert not doubts(study([site.assign(g=site.firm) for site in SITES], **keys))
    [doubt] = doubts(study([site.assign(g=site.firm % 20) for site in SITES], **keys))
    assert "20 of its 20 labels are at several sites" in doubt and "[levels]" in doubt


@pytest.mark.parametrize(
    ("name", "first", "count"), [("id", 1, 0), ("PatientID", 1, 0), ("patient", 5001, 1), ("ward_id", 1, 1)]
)
def test_sites_that_each_number_their_patients_from_1_are_no_evidence(name, first, count):
    sites = [site.assign(**{name: first + site.firm % 20}) for site in SITES]
    assert len(doubts(study(sites, cluster=name))) == count


@pytest.mark.parametrize(("name", "count"), [("year", 1), ("visit_date", 1), ("FiscalYear", 1), ("candidate", 0)])
def test_a_name_is_evidence(name, count):
    assert len(doubts(study([site.assign(**{name: site.firm}) for site in SITES], cluster=name))) == count


def test_one_site_shares_nothing():
    assert not doubts(study(ROWS, cluster="year"))


@pytest.mark.parametrize(
    ("labels", "count"),
    [
        (["1999", "2004"], 1),
        (["2020-03-01"], 1),
        (["2020Q1"], 1),
        (["31.12.2020"], 1),
        (["1999", "17"], 0),
        (["w1"], 0),
    ],
)
def test_a_site_s_own_labels_are_evidence(labels, count):
    assert len(own_label_warnings({"g": labels})) == count


@pytest.mark.parametrize("keys", [{}, {"effects": "fixed", "unit": "year", "weights": "w"}])
def test_the_bootstrap_resamples_shared_clusters_whole(keys):
    plan = {"levels": YEARS, "bootstrap": {"cluster": "year", "replicates": 200, "seed": 3}}
    found = study(plan=plan, **keys).bootstrap
    slopes = []
    for draw in np.random.default_rng(3).multinomial(5, [1 / 6] * 6, 200):
        weights = draw[ROWS.year - 2001] * (ROWS.w if keys else 1)
        others = np.eye(6)[ROWS.year - 2001] if keys else np.ones(360)
        root = np.sqrt(np.asarray(weights))
        slopes.append(np.linalg.lstsq(np.column_stack([ROWS.x, others]) * root[:, None], ROWS.y * root)[0][0])
    tail = 0.5076392  # in R: 100 * pnorm(qt(0.025, 5))
    assert (found.groups, found.shared) == (6, True)
    np.testing.assert_allclose(found.coef_ci["main"][-1], np.percentile(slopes, [tail, 100 - tail]), 1e-6)
