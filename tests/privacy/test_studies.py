"""Whole studies with [privacy]: the budget, what a site says, and that no row changes any of that."""

import json

import numpy as np
import pytest

from gramfed.operations.result_files import load, result_json, save
from gramfed_client.home import Home
from gramfed_client.sources import ReadOptions
from gramfed_core.disclosure import noise
from gramfed_core.errors import DataError, PolicyError
from gramfed_core.moments import fixed
from gramfed_core.protocol.messages import read_statement
from noisy_people import labelled, people, private_plan
from support.memory import Board, Site, finish, step

COUNT = {"levels": {"sex": ["f", "m"]}, "table": [{"name": "one", "columns": ["sex"]}]}


def sites_of(folder, names="abc", rows=400, **policy):
    return [Site(name, labelled(people(i, rows)), folder, **{"epsilon": 8} | policy) for i, name in enumerate(names)]


def counting(epsilon, names="abc", **keys):
    return Board(names, **COUNT, privacy={"epsilon": epsilon}, **keys)


def charges(site):
    return [entry["rho"] for entry in Home(site.home.folder).ledger.entries() if "rho" in entry]


@pytest.fixture
def no_noise(monkeypatch):
    monkeypatch.setattr(noise, "add_noise", lambda sums, sd: sums.tolist())


def test_the_conversion_gives_the_rho_of_canonne_kamath_and_steinke():
    rho, order = noise.rho_of(3, 1e-6), np.linspace(1.01, 60, 100_000)
    delta = np.exp((order - 1) * (order * rho - 3)) / (order - 1) * (1 - 1 / order) ** order
    assert 0.99e-6 < delta.min() <= 1e-6


@pytest.mark.slow
def test_a_study_gives_every_party_one_result_which_loads_again(tmp_path):
    board, sites = Board("abc", **private_plan("covariance", "table", "curve", epsilon=7)), sites_of(tmp_path)
    results = finish(board, sites)
    assert {result_json(each) for each in results} == {result_json(board.study.result())}
    save(results[0], tmp_path / "out")
    assert result_json(load(tmp_path / "out")) == result_json(results[0])
    stored = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (stored["protection"], stored["flow"], stored["rounds"]) == ("private", None, 1)
    assert [stored["privacy"][key] for key in ("epsilon", "delta", "rho")] == [7, 1e-6, noise.rho_of(7, 1e-6)]
    report = (tmp_path / "out" / "report.html").read_text()
    assert "ε = 7 and δ = 1e-06" in report
    assert "share of each interval" in report


def test_the_budget_adds_up_across_studies_and_then_declines(tmp_path):
    sites = sites_of(tmp_path, epsilon=4.5)
    finish(counting(3), sites)
    left = finish(counting(3), sites)[0].privacy.epsilon_left
    assert charges(sites[0]) == [noise.rho_of(3, 1e-6)] * 2
    with pytest.raises(PolicyError, match=f"enough left for ε = {left:g}"):
        sites[0].visit(counting(left + 0.02))
    assert finish(counting(left), sites)[0].privacy.epsilon_left < 0.2
    assert noise.epsilon_of(sum(charges(sites[0])), 1e-6) <= 4.5


def test_a_site_has_no_budget_by_default_even_if_it_trusts(tmp_path):
    with pytest.raises(PolicyError, match="no privacy budget"):
        sites_of(tmp_path, epsilon=0, trust="members")[0].visit(counting(1))


def test_two_studies_that_were_joined_together_cannot_both_spend_the_rest(tmp_path):
    sites, first, second = sites_of(tmp_path, epsilon=3), counting(3), counting(3)
    step(second, sites)
    finish(first, sites)
    with pytest.raises(PolicyError, match="enough left for ε = 0"):
        sites[0].visit(second)
    assert len(charges(sites[0])) == 1
    assert not second.said("submit")


def test_a_kill_while_sending_leaves_one_charge_and_one_draw(tmp_path, monkeypatch):
    sites, board, lost = sites_of(tmp_path, epsilon=3), counting(3), []
    step(board, sites)

    def killed(message, progress=None):
        lost.append(message)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(board, "post", killed)
        sites[0].visit(board)
    assert len(charges(sites[0])) == 1
    sites[0] = Site("a", sites[0].table, tmp_path, epsilon=3)
    finish(board, sites)
    assert board.said("submit")["a"].payload == lost[0].payload
    assert len(charges(sites[0])) == 1


@pytest.mark.slow
def test_all_rounds_of_all_analyses_cost_what_was_charged_once(tmp_path, monkeypatch):
    sds = []
    monkeypatch.setattr(noise, "add_noise", lambda sums, sd: sds.append(sd) or sums.tolist())
    sites, board = sites_of(tmp_path, rows=1_000), Board("abc", **private_plan("logistic", "table", epsilon=8))
    assert finish(board, sites)[0].rounds == 6
    [charged] = charges(sites[0])
    # Each of the three sites draws, and two of them are honest.
    assert sum(noise.GRID**2 / (2 * 2 * sd**2) for sd in sds) / 3 == pytest.approx(charged)


@pytest.mark.parametrize(
    ("names", "dropouts", "colluders", "honest"),
    [
        ("abcd", 0, 0, 4),
        ("abcd", 0, 2, 2),
        ("abcd", 0, 9, 1),
        ("abcd", 1, 1, 2),
        pytest.param("abcdefg", 2, 3, 1, marks=pytest.mark.slow),
    ],
)
def test_the_shares_allow_for_dropouts_and_the_strictest_colluders(
    names, dropouts, colluders, honest, tmp_path, monkeypatch
):
    sds = set()
    monkeypatch.setattr(noise, "add_noise", lambda sums, sd: sds.add(sd) or sums.tolist())
    sites = sites_of(tmp_path, names[:-1], 5, colluders=0) + sites_of(tmp_path, names[-1], 5, colluders=colluders)
    finish(counting(3, names, dropouts=dropouts), sites)
    assert list(sds) == [pytest.approx(noise.GRID / (2 * noise.rho_of(3, 1e-6) * honest) ** 0.5)]


@pytest.mark.slow
def test_exact_totals_are_noted_or_refused(tmp_path):
    sites = sites_of(tmp_path)
    finish(Board("abc", **private_plan("covariance")), sites)
    finish(Board("abc", columns=["age"]), sites)
    finish(Board("abc", **private_plan("covariance")), sites)
    assert [any(how in note for note in sites[0].notes) for how in ("sent with noise", "sent exactly")] == [True] * 2
    with pytest.raises(PolicyError, match="require_noise"):
        sites_of(tmp_path / "strict", require_noise=True, trust="members")[0].visit(Board("abc", columns=["age"]))


ROWS = "id,age,bmi,sex\n" + "".join(f"p{i},{40 + i},{20 + i},{'fm'[i % 2]}\n" for i in range(9))
LOGGED = {
    "levels": {"sex": ["f", "m"]},
    "derive": {"excess": "log(bmi - 15)"},
    "column": {"age": {"range": [20, 100]}, "excess": {"range": [0, 4]}},
    "columns": ["age", "excess", "sex"],
    "table": [{"columns": ["age", "sex"], "subset": "sqrt(bmi - 10) > 1"}],
}


def transcript(folder, content, privacy=(), **options):
    """All that site "a" says but for its keys, and its sums before the noise, in units of the sensitivity."""
    folder.mkdir()
    (folder / "a.csv").write_bytes(content.encode("latin-1"))
    (folder / "b.csv").write_text("id,age,bmi,sex\n")
    sites = [Site(name, folder / f"{min(name, 'b')}.csv", folder, epsilon=8) for name in "abc"]
    for site in sites:
        site.options = ReadOptions(**options)
    board = Board("abc", **LOGGED, privacy={"epsilon": 3, **dict(privacy)})
    finish(board, sites)
    said = [(read_statement(each.entry), len(each.payload)) for each in board.received]
    join = read_statement(board.said("join")["a"].entry).join
    for key in ("identity", "channel_key"):
        join.ClearField(key)
    sums = fixed.from_bytes(board.study.totals[0])[1:].astype(float) / noise.GRID
    return (join, [(each.sender, each.WhichOneof("body"), size) for each, size in said]), np.split(sums, [10])


@pytest.fixture(scope="module")
def without(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(noise, "add_noise", lambda sums, sd: sums.tolist())
        return transcript(tmp_path_factory.mktemp("privacy") / "without", ROWS)


@pytest.mark.parametrize(
    "row",
    [
        "q,old,22,f",
        "q,1e308,1e999,m",
        "q,-5,3,f",  # which has no log and no root
        "q,50,22,unknown",
        "q,50%,$22,\xe9\0",
        'q,"50,5","22,5",m',
        "q,2024-01-31,01:30:00,TRUE",
        "q,50;22;f",
        'q,"50,22,f',
        "Total,396,216,",
        "id,age,bmi,sex",
    ],
)
def test_one_bad_row_changes_no_message_and_no_sum_beyond_the_sensitivity(row, tmp_path, no_noise, without):
    header, _, rest = ROWS.partition("\n")
    said, sums = without
    said_with, sums_with = transcript(tmp_path / "with", f"{header}\n{row}\n{rest}")
    assert said_with == said
    assert all(np.linalg.norm(a - b) <= 1 for a, b in zip(sums, sums_with, strict=True))
    assert sums[0][0] == pytest.approx(9 / 4, abs=1e-5)


def test_a_site_with_no_rows_says_the_same(tmp_path, without):
    assert transcript(tmp_path / "none", "id,age,bmi,sex\n")[0] == without[0]


@pytest.mark.parametrize(("privacy", "id", "kept"), [({"unit": "id", "max_rows": 3}, None, 3), ({}, "id", 1)])
def test_a_person_counts_for_max_rows_and_the_noise_grows_with_them(privacy, id, kept, tmp_path, monkeypatch):
    sds = set()
    monkeypatch.setattr(noise, "add_noise", lambda sums, sd: sds.add(sd) or sums.tolist())
    _, [gram, _] = transcript(tmp_path / "many", ROWS + "q,50,22,f\n" * 20 + ",50,22,f\n", privacy, id=id)
    assert 4 * gram[0] == pytest.approx(9 + kept, abs=1e-4)
    assert list(sds) == [pytest.approx(kept * noise.GRID / (noise.rho_of(3, 1e-6) * 2) ** 0.5)]


def test_a_plan_cannot_choose_a_unit_in_which_one_person_takes_the_place_of_another(tmp_path, no_noise):
    """With the first row of each age alone, a new first row moves a count from one sex to the other."""
    with pytest.raises(PolicyError, match="pass --id age"):
        transcript(tmp_path / "shared", ROWS, {"unit": "age"})
    _, [gram, _] = transcript(tmp_path / "confirmed", ROWS, {"unit": "id"}, id="id")
    assert 4 * gram[0] == pytest.approx(9, abs=1e-4)


def test_the_unit_is_a_column_that_the_policy_must_list(tmp_path):
    board = Board("abc", **COUNT, privacy={"epsilon": 3, "unit": "age", "max_rows": 100})
    with pytest.raises(PolicyError, match="uses age, which the policy does not list"):
        sites_of(tmp_path, columns=("sex",))[0].visit(board)
    sites_of(tmp_path, columns=("sex",), id="age")[0].visit(board)
    assert board.said("join")


def test_readers_that_judge_by_the_rows_are_refused_by_name(tmp_path):
    (book := tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04")
    with pytest.raises(DataError, match=r"no \.xlsx file. Save a\.xlsx as CSV"):
        Site("a", book, tmp_path, epsilon=8).visit(counting(1))


@pytest.mark.parametrize("vector", [[3.0, 4.0], [1e200, 1.0], [np.inf, 0.0], [np.nan, 1.0], [0.6, -0.8]])
def test_a_query_that_understates_its_sensitivity_gains_nothing(vector):
    assert sum(int(step) ** 2 for step in noise.on_grid(np.array([vector]), 1.0)[0]) <= noise.GRID**2
