import pytest

from gramfed_client.policy_file import read_policy
from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import LocalSource
from gramfed_client.sources import Table
from gramfed_core.disclosure.objections import refuse
from gramfed_core.disclosure.policy import Policy
from gramfed_core.errors import PlanError, PolicyError, StudyError
from gramfed_core.plan import plan_from
from gramfed_core.protocol.messages import read_statement
from support.data import LEVELS, patients
from support.memory import Board, sites_of, step

BASE = patients(1)


def check(table, plan, policy):
    prepared = PreparedData(LocalSource(Table([table])), plan_from(plan), policy)
    refuse(prepared.before_joining().objections)
    return prepared


def model(formula, **keys):
    return {"levels": LEVELS, "model": [{"formula": formula, **keys}]}


def test_a_policy_may_list_columns_and_analyses():
    assert list(check(BASE, {}, Policy(columns=("X", "z"))).offer) == ["x", "z"]
    with pytest.raises(PolicyError, match=r"\(columns\).*uses ward"):
        check(BASE, model("y ~ x", cluster="ward"), Policy(trust="members", columns=("x", "y")))
    with pytest.raises(PolicyError, match=r"\(analyses\).*uses logistic"):
        check(BASE, model("died ~ x", family="binomial"), Policy(trust="members", analyses=("covariance", "linear")))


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
    with pytest.raises(PolicyError, match=r"--fingerprint TEXT.*--confirm"):
        sites[0].visit(board)
    assert not board.said("submit")
    sites[0].visit(board, approve=lambda *_: True)
    assert list(board.said("submit")) == ["a"]
