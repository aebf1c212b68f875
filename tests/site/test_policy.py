import numpy as np
import pandas as pd
import pytest

from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import LocalSource
from gramfed_client.sources import Table
from gramfed_core.disclosure.policy import Policy, read_policy
from gramfed_core.errors import PlanError, PolicyError, StudyError
from gramfed_core.plan import plan_from
from gramfed_core.protocol.messages import read_statement
from support.data import LEVELS, numbers, patients
from support.memory import Board, finish, sites_of, step

BASE = patients(1)
FIRST = np.arange(len(BASE))


def check(table, plan, policy=None, store=LocalSource):
    prepared = PreparedData(store(Table([table])), plan_from(plan), policy or Policy(), bytes(32))
    prepared.check()
    return prepared


def model(formula, **keys):
    return {"levels": LEVELS, "model": [{"formula": formula, **keys}]}


def rare(level):
    others = BASE.arm.replace(level, "b")
    return BASE.assign(arm=others.mask(FIRST < 2, level))


REFUSED = {
    "two sites": (BASE, {"sites": ["a", "b"]}, "min_sites", "only 2 sites"),
    "few rows": (numbers(0, 9), {}, "min_rows", "only 9 rows"),
    "few complete rows": (numbers(0).assign(v1=lambda t: t.v1[:8]), {}, "min_rows", '"v1" in 52'),
    "as many columns as rows": (numbers(0, 12, 12), {}, "min_rows", "no more than the 12 columns"),
    "a flag on one row": (numbers(0).assign(flag=[1] + [0] * 59), {}, "min_count", '"flag", all but 1 row'),
    "all rows but two flagged": (numbers(0).assign(flag=[7] * 58 + [3, 4]), {}, "min_count", '"flag", all but 2 rows'),
    "a rare product": (BASE.assign(p=FIRST < 61, q=FIRST > 58), model("y ~ p*q"), "min_count", '"p:q"'),
    "a rare level": (rare("c"), model("y ~ arm"), "min_count", 'level "c" of "arm" has only 2 rows'),
    "a rare reference level": (rare("a"), model("y ~ arm"), "min_count", 'level "a" of "arm"'),
    "few clusters": (BASE.assign(ward=FIRST % 2), model("y ~ x", cluster="ward"), "min_count", '"ward" has only 2'),
    "small bootstrap groups": (numbers(0), {"bootstrap": {"groups": 10}}, "min_rows", "bootstrap groups are too small"),
    "a dominant value": (BASE.assign(x=BASE.x.mask(FIRST == 5, 900)), model("y ~ x"), "max_leverage", 'row 6.*"x"'),
    "twins but for one row": (BASE.assign(t=BASE.x + (FIRST == 9)), model("y ~ x + t"), "max_leverage", '"x", "t"'),
    "twins but for a hair": (BASE.assign(t=BASE.x + 1e-7 * (FIRST == 9)), model("y ~ x + t"), "max_leverage", "row 10"),
    "a dominant weight": (
        BASE.assign(w=np.where(FIRST < 4, 1e3, 1)),
        model("y ~ x", weights="w"),
        "min_rows",
        "effective",
    ),
    "a flag that one weighted row has": (
        BASE.assign(flag=FIRST < 30, w=FIRST > 28),
        model("y ~ flag", weights="w"),
        "min_count",
        '"w × flag"',
    ),
    "random effects by site": (BASE, model("y ~ x", effects="random", unit="@site"), "allow_site_means", "by site"),
    "a few weights of 0": (BASE.assign(w=(FIRST > 4) * BASE.w), model("y ~ x", weights="w"), "min_rows", "weight of 0"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_rule_the_column_and_a_line_that_relaxes_it(case, tmp_path):
    table, plan, rule, words = REFUSED[case]
    with pytest.raises(PolicyError, match=rf"(?s)\({rule} = .*{words}.*at the risk that") as refusal:
        check(table, plan)
    line = str(refusal.value).split("Or put `")[1].split("`")[0]
    (tmp_path / "policy.toml").write_text(line)
    try:
        check(table, plan, read_policy(tmp_path / "policy.toml"))
    except PolicyError as another:
        assert f"({rule} = " not in str(another)


@pytest.mark.parametrize(
    ("table", "plan"),
    [
        (BASE, model("y ~ x*arm", cluster="@site")),
        (BASE.assign(same=5, total=BASE.x + BASE.z), {}),
        (BASE[BASE.arm != "a"], model("y ~ arm")),
        (numbers(0).assign(flag=[1] * 3 + [0] * 57), {}),
        (numbers(0, 900), {"bootstrap": {"groups": 20}}),
    ],
    ids=["clusters by site", "constant and collinear columns", "an absent level", "three rows flagged", "bootstrap"],
)
def test_ordinary_tables_pass(table, plan):
    assert check(table, plan).data.stats.rows_used == len(table)


@pytest.mark.parametrize("seed", range(5))
def test_leverage_is_the_hat_matrix_s(seed):
    rows = np.random.default_rng(seed).standard_t(2, (40, 4))
    design = np.column_stack([np.ones(40), rows])
    highest = np.diag(design @ np.linalg.pinv(design)).max()
    check(rows, {}, Policy(max_leverage=highest + 1e-6))
    with pytest.raises(PolicyError, match=f"leverage {highest:.3f}"):
        check(rows, {}, Policy(max_leverage=highest - 1e-6))


@pytest.mark.parametrize(("outlier", "passes"), [(0, 1), (400, 2)])
def test_only_a_doubtful_table_is_read_again(outlier, passes):
    class Counting(LocalSource):
        scans = 0

        def scan(self, *arguments):
            Counting.scans += 1
            return super().scan(*arguments)

    rows = np.sort(np.random.default_rng(0).normal(size=(5_000, 3)), axis=0)
    rows[[0, 4], 0] += outlier
    check(rows, {}, store=Counting)
    assert Counting.scans == passes


def test_a_policy_may_list_columns_and_analyses():
    assert list(check(BASE, {}, Policy(columns=("X", "z"))).offer) == ["x", "z"]
    with pytest.raises(PolicyError, match=r"\(columns\).*uses ward"):
        check(BASE, model("y ~ x", cluster="ward"), Policy(columns=("x", "y")))
    with pytest.raises(PolicyError, match=r"\(analyses\).*uses logistic"):
        check(BASE, model("died ~ x", family="binomial"), Policy(analyses=("covariance", "linear")))


def test_no_plan_can_loosen_a_policy_and_no_typo_can_either(tmp_path):
    with pytest.raises(PlanError, match="unknown key"):
        plan_from({"min_rows": 1})
    (tmp_path / "policy.toml").write_text("min_row = 50")
    with pytest.raises(PlanError, match='Did you mean "min_rows"'):
        read_policy(tmp_path / "policy.toml")


def test_a_roster_that_is_too_small_gets_a_withdrawal_with_no_reason(tmp_path):
    board, sites = Board("abc", min_sites=2), sites_of("ab", tmp_path)
    step(board, sites)
    board.tick(time_is_up=True)
    sites[0].visit(board)
    assert "min_sites = 3" in sites[0].notes[-1] and not board.said("submit")
    assert read_statement(board.said("withdraw")["a"].entry).withdraw.ByteSize() == 0
    with pytest.raises(StudyError, match="a withdrew"):
        board.study.result()


def test_a_required_fingerprint(tmp_path):
    board, sites = Board("abc"), sites_of("abc", tmp_path, require_fingerprint=True)
    step(board, sites)
    with pytest.raises(PolicyError, match="--fingerprint or --confirm"):
        sites[0].visit(board)
    assert not board.said("submit")
    sites[0].visit(board, approve=lambda *_: True)
    assert list(board.said("submit")) == ["a"]


def test_a_site_refuses_a_round_whose_weights_rest_on_few_rows(tmp_path):
    def separated(site):
        x = np.random.default_rng(site).normal(size=40)
        return pd.DataFrame({"x": x, "o": (x > 0) * 1})

    board = Board("abc", model=[{"formula": "o ~ x", "family": "binomial"}])
    sites = sites_of("abc", tmp_path, separated)
    result = finish(board, sites)[0]
    assert result.n == 120 and "declined" in result.failed["main"] and "separation" in result.failed["main"]
    assert any("effective rows" in note for site in sites for note in site.notes)
