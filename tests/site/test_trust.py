"""Among trusted members every analysis gives what `gramfed local` gives, and only the pooled floor refuses."""

import json

import numpy as np
import pytest

import gramfed
from gramfed.operations.result_files import result_json
from gramfed_core.errors import PolicyError, StudyError
from support.data import LEVELS, numbers, patients, pooled
from support.memory import Board, Site, finish
from support.totals import run

MODELS = [
    {"name": "plain", "formula": "y ~ x*arm + w"},
    {"name": "robust", "formula": "y ~ x + z", "errors": "hc3"},
    {"name": "weighted", "formula": "y ~ x", "weights": "z", "cluster": "unit"},
    {"name": "panel", "formula": "y ~ x + z", "effects": "fixed", "unit": "unit"},
    {"name": "by site", "formula": "y ~ x", "effects": "random", "unit": "@site"},
    {"name": "mixed", "formula": "y ~ x + (1 | unit)"},
    {"name": "logistic", "formula": "died ~ x + arm", "family": "binomial", "checks": True},
    {"name": "counts", "formula": "visits ~ x", "family": "poisson", "subset": "z > 1.5"},
    {"name": "cox", "formula": "Surv(z, died) ~ x + arm"},
    {"name": "imputed", "formula": "y ~ x + w", "impute": 3},
]
PLAN = {
    "rows": "own",
    "levels": LEVELS,
    "columns": ["x", "z"],
    "model": MODELS,
    "table": [{"columns": ["y", "w", "died"], "by": "arm"}],
    "curve": [{"formula": "Surv(z, died) ~ arm"}],
}


def awkward():
    """A site of three, one missing value, an outlier and a stray digit."""
    first = patients(0).assign(w=lambda t: t.w[1:], x=lambda t: t.x.round(1).mask(t.index == 5, 14.25))
    return [first, patients(1), patients(2, 3)]


def trusted(folder, tables, plan, **policy):
    return run(folder, tables, plan, trust="members", **policy).result


def estimates(result):
    values = json.loads(result_json(result))
    return {key: values.get(key) for key in ("n", "flow", "covariance", "models", "tables", "curves", "failed")}


@pytest.mark.slow
def test_a_whole_paper_equals_local_and_so_does_each_part_afterwards(tmp_path):
    tables = awkward()
    local = estimates(gramfed.local(dict(zip("abc", tables, strict=True)), PLAN))
    result = trusted(tmp_path, tables, PLAN)
    assert estimates(result) == local and not result.failed and result.protection == "trusted"
    for model in MODELS[:4]:
        alone = trusted(tmp_path, tables, {"levels": LEVELS, "model": [model]})
        assert estimates(alone)["models"][model["name"]] == local["models"][model["name"]]


def test_a_site_of_three_takes_part_in_a_covariance_beside_sites_that_do_not_trust(tmp_path):
    tables = [numbers(0, 3), numbers(1), numbers(2)]
    sites = [
        Site(name, table, tmp_path, trust="members" if name == "a" else "none")
        for name, table in zip("abc", tables, strict=True)
    ]
    result = finish(Board("abc"), sites)[0]
    assert result.covariance == pytest.approx(pooled(tables).cov().to_numpy(), rel=1e-12)
    assert result.protection == "trusted"
    assert [site.home.ledger.entries()[-2]["protection"] for site in sites] == ["trusted", "matrix", "matrix"]


def test_trust_that_is_not_needed_is_not_relied_on(tmp_path):
    assert trusted(tmp_path, list(map(numbers, range(3))), {}).protection == "matrix"


def test_there_is_no_count_round_where_each_site_clears_the_floor_alone(tmp_path):
    plan = {"model": [{"formula": "y ~ x", "errors": "hc1"}]}
    assert trusted(tmp_path, list(map(patients, range(3))), plan).rounds == 2
    assert trusted(tmp_path, [patients(0), patients(1), patients(2, 3)], plan).rounds == 3


def flagged(*counts, value=1.0, usual=(0.0, 0.0, 0.0)):
    return [
        patients(site).assign(t=np.where(np.arange(120) < count, value * (1 + site), usual[site]))
        for site, count in enumerate(counts)
    ]


@pytest.mark.parametrize(
    ("tables", "passes"),
    [
        (flagged(1, 0, 0), False),
        (flagged(1, 1, 0), False),
        (flagged(1, 1, 1), True),
        (flagged(0, 2, 0, value=7.5, usual=(3.3,) * 3), False),
        (flagged(1, 2, 0, value=7.5, usual=(3.3,) * 3), True),
        (flagged(0, 0, 0, usual=(5, 6, 7)), True),
        ([patients(0).assign(t=0), patients(1).assign(t=0), patients(2, 2).assign(t=1)], False),
        ([patients(0).assign(t=0), patients(1).assign(t=0), patients(2, 3).assign(t=[0, 1, 1])], False),
        ([patients(0).assign(t=0), patients(1).assign(t=0), patients(2, 3).assign(t=1)], True),
    ],
)
def test_a_column_must_differ_from_the_pool_s_commonest_value_in_three_rows(tmp_path, tables, passes):
    models = [{"name": "with", "formula": "y ~ x + t"}, {"name": "without", "formula": "y ~ x", "errors": "hc0"}]
    done = run(tmp_path, tables, {"model": models}, trust="members")
    assert set(done.result.models) == ({"with", "without"} if passes else {"without"})
    if not passes:
        assert '"t" sets apart fewer than 3 rows' in done.result.failed["with"]
        assert not any("t" in total.names for total in done.totals)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"formula": "y ~ x + I(number == 17)"}, "sets apart fewer than 3"),
        ({"formula": "I(number == 17) ~ x", "family": "binomial"}, "sets apart fewer than 3"),
        ({"formula": "y ~ x", "weights": "one"}, "sets apart fewer than 3"),
        ({"formula": "y ~ kind"}, 'level "rare" of "kind"'),
        ({"formula": "y ~ 1", "subset": "number < 9"}, "fewer than 10 rows"),
        ({"formula": "y ~ x + z + w", "subset": "number < 11"}, "4 coefficients need 12 rows"),
    ],
)
def test_the_floor_stops_accidents_before_any_value_is_summed(tmp_path, model, words):
    tables = [
        patients(k).assign(number=np.arange(120) + 120 * k, kind=lambda t: t.arm.replace("a", "b")) for k in range(3)
    ]
    tables[0].loc[:1, "kind"] = "rare"
    board = Board("abc", rows="own", levels={"kind": ["rare", "b", "c"]}, derive={"one": "number == 17"}, model=[model])
    with pytest.raises(StudyError, match=words):
        finish(board, [Site(name, table, tmp_path, trust="members") for name, table in zip("abc", tables, strict=True)])
    assert board.state.round == 1 and not board.study.driver.sums_done


def test_the_floor_takes_the_strictest_site_s_numbers_column_by_column(tmp_path):
    tables = [each.assign(u=each.t) for each in flagged(2, 2, 2)]
    sites = [Site(name, table, tmp_path, trust="members") for name, table in zip("bc", tables[1:], strict=True)]
    strict = Site("a", tables[0], tmp_path, trust="members", column={"t": {"min_count": 10}})
    board = Board("abc", model=[{"name": name, "formula": f"y ~ {name}"} for name in "tu"])
    assert list(finish(board, [strict, *sites])[0].models) == ["u"]


class TestASiteSOwnSums:
    @pytest.mark.parametrize("keys", [{"cluster": "@site"}, {"heterogeneity": "x"}])
    def test_a_model_by_site_is_refused(self, tmp_path, keys):
        with pytest.raises(PolicyError, match="allow_site_means = false") as refusal:
            trusted(tmp_path, awkward(), {"model": [{"formula": "y ~ x", **keys}]}, allow_site_means=False)
        assert "--trust-members" not in str(refusal.value)

    @pytest.mark.parametrize("trust", ["members", "none"])
    @pytest.mark.parametrize(
        ("formula", "keys"), [("y ~ place", {}), ("y ~ beds", {}), ("y ~ x", {"subset": "beds < 150"})]
    )
    def test_what_only_one_site_has_is_left_out(self, tmp_path, trust, formula, keys):
        tables = [patients(k).assign(beds=100 * (k + 1)) for k in range(3)]
        plan = {"levels": {"place": ["p0", "p1", "p2"]} | LEVELS, "model": [{"formula": formula, **keys}]}
        try:
            reason = run(tmp_path, tables, plan, trust=trust, allow_site_means=False).result.failed["main"]
        except StudyError as error:
            reason = str(error)
        assert "could show a site's own sums" in reason
        plan["model"] = [{"formula": "y ~ x + arm"}]
        assert run(tmp_path, tables, plan, trust=trust, allow_site_means=False).result.models["main"].n == 360
