import pytest

import gramfed
from support.data import LEVELS, patients, pooled

SITES = [patients(site).assign(old=lambda rows: (rows.z > 3).astype(int), spared=2) for site in range(3)]


def fit(formula, family="binomial", **keys):
    model = {"formula": formula, "family": family, **keys}
    return gramfed.local(SITES, {"levels": LEVELS, "model": [model], "precision": "fast"}).models["main"]


def as_pairs(counts):
    return {level: (each.n, each.events) for level, each in counts.items()}


@pytest.mark.parametrize(("outcome", "family"), [("died", "binomial"), ("visits", "poisson")])
@pytest.mark.parametrize("terms", ["arm + old + x", "0 + arm + old + x", "arm * x + old"])
def test_the_counts_are_those_of_the_pooled_rows(outcome, family, terms):
    counts, rows = fit(f"{outcome} ~ {terms}", family).event_counts, pooled(SITES)
    assert set(counts.groups) == {"arm", "old"} and counts.is_share == (outcome == "died")
    assert (counts.overall.n, counts.overall.events) == (len(rows), rows[outcome].sum())
    for name, found in counts.groups.items():
        assert as_pairs(found) == {str(level): (len(y), y.sum()) for level, y in rows.groupby(name)[outcome]}


def test_grouped_rows_count_their_trials():
    counts = fit("cbind(visits, spared) ~ arm + x").event_counts
    groups = pooled(SITES).groupby("arm").visits
    assert as_pairs(counts.groups["arm"]) == {level: (y.sum() + 2 * len(y), y.sum()) for level, y in groups}


def test_a_random_intercept_changes_no_count():
    assert fit("died ~ arm + (1 | ward)").event_counts == fit("died ~ arm").event_counts


def test_weighted_sums_are_no_counts():
    assert fit("visits ~ arm", "poisson", weights="w").event_counts is None
