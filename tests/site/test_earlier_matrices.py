"""Rule 6: what a site's ledger lets it send after earlier matrices."""

import contextlib
import sqlite3

import numpy as np
import pandas as pd
import pytest

from gramfed_client.keyed_rows import Provenance
from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import LocalSource
from gramfed_client.sources import ReadOptions, Table
from gramfed_core.errors import PolicyError
from support.data import numbers
from support.memory import Board, Site, finish, sites_of, step


def people(site, rows=200):
    table = numbers(site, 2_000 - site, 4)
    return table.assign(person=[f"p{site}-{i}" for i in range(2_000)], score=(table.v3 * 9).round() % 5)[:rows]


class Network:
    """Three sites, of which only the first one's rows change."""

    def __init__(self, folder, **options):
        self.folder, self.options = folder, options

    def ask(self, table, columns=("v0", "v1", "v2"), *, new_rows=False, id=..., **plan):
        options = self.options | {"new_rows": new_rows} | ({} if id is ... else {"id": id})
        others = [Site(name, people(k), self.folder, allow_repeat=True) for k, name in ((1, "b"), (2, "c"))]
        self.site = Site("a", table, self.folder, **options)
        return finish(Board("abc", columns=list(columns), **plan), [self.site, *others])[0].n - 400

    def refuses(self, words, *arguments, **options):
        with pytest.raises(PolicyError, match=rf"(?s)allow_repeat = false.*{words}.*--trust-members"):
            self.ask(*arguments, **options)
        assert self.site.home.ledger.entries()[-1]["event"] == "result"


@pytest.fixture(params=[None, "person"], ids=["by place", "by id"])
def network(request, tmp_path):
    network = Network(tmp_path, id=request.param)
    assert network.ask(people(0), name="first") == 200
    return network


def test_the_same_rows_may_be_asked_again_in_any_order_and_with_more_columns(network):
    assert network.ask(people(0), ["v2", "v0"]) == 200
    assert network.ask(people(0)[::-1], ["v0", "v3", "score"]) == 200


def test_a_file_may_grow_by_enough_rows_and_no_fewer(network):
    network.refuses('"first".*adds 1 (row|person)', people(0, 201))
    network.refuses("adds 9 ", people(0, 209))
    assert network.ask(people(0, 230)) == 230
    network.refuses("adds 1 ", people(0, 231))


def test_a_piece_needs_twice_as_many_rows_as_all_columns_ever_sent_of_it(tmp_path):
    network, wide = Network(tmp_path, max_leverage=1), numbers(0, 300, 16)

    def ask(rows, columns):
        others = [Site(name, numbers(k, 300, 16), tmp_path, allow_repeat=True) for k, name in ((1, "b"), (2, "c"))]
        site = Site("a", wide[:rows], tmp_path, **network.options)
        return finish(Board("abc", columns=[f"v{j}" for j in columns]), [site, *others])[0]

    ask(200, range(8))
    with pytest.raises(PolicyError, match="8 columns need 16 people"):
        ask(215, range(8))
    ask(216, range(8))
    with pytest.raises(PolicyError, match="9 columns need 18 people"):
        ask(216, [0, 8])


def test_a_column_that_costs_a_few_rows_is_refused_and_require_is_a_remedy(network):
    table = people(0).assign(v3=lambda t: t.v3[2:], score=lambda t: t.score[:150])
    network.refuses('leaves out 2 .* that "first"', table, ["v0", "v3"])
    assert network.ask(table, ["v0", "score"]) == 150


def test_a_piece_must_pass_the_rules_on_its_own(network):
    grown = people(0, 260)
    network.refuses("adds 60 .* stands out", grown.assign(v1=grown.v1.mask(grown.index == 230, 35)))


def test_a_piece_takes_no_cover_for_a_crossed_cell(tmp_path):
    row = np.arange(300)
    table = people(0, 300).assign(
        v1=lambda t: t.v1 * (row % 2), v2=np.where(row < 200, row % 3 == 0, (row % 4 == 0) | (row == 201))
    )
    network = Network(tmp_path)
    network.ask(table[:200])
    network.refuses("adds 100 rows.*in one combination of", table)


def test_columns_of_two_studies_are_judged_together(network):
    corrected = people(0).assign(v3=lambda t: t.v1 + (t.index == 5))
    network.refuses('stands out in "v[13]", "v[13]"', corrected, ["v0", "v3"])


def test_three_studies_can_leave_a_piece_that_no_two_do(tmp_path):
    network, table = Network(tmp_path), people(0).assign(v3=np.arange(200) + 0.0)
    network.ask(table)
    network.ask(table, subset="v3 < 100")
    network.refuses("leaves out 2 rows", table, subset="v3 >= 102")


@pytest.mark.parametrize(
    "change", [lambda t: t[1:], lambda t: t.assign(v1=t.v1.mask(t.index == 3, 0.5)), lambda t: t.drop(columns="v2")[5:]]
)
def test_a_changed_value_or_a_lost_row_needs_trust(network, change):
    network.refuses("(has changed since|not all in today's data)", change(people(0)), ["v0", "v1"])
    trusting = Network(network.folder, **network.options, trust="members")
    assert trusting.ask(change(people(0)), ["v0", "v1"]) == len(change(people(0)))
    assert trusting.site.home.ledger.entries()[-2]["protection"] == "trusted"


def test_to_call_a_corrected_file_new_rows_does_not_get_it_through(network):
    corrected = people(0).assign(v1=lambda t: t.v1.mask(t.index == 3, 0.5))
    network.refuses("these are not new people", corrected, new_rows=True)
    network.refuses("these are not new people", people(0, 201)[::-1].assign(person=range(201)), new_rows=True)


def test_nor_does_a_fresh_export_with_a_further_column(network):
    export = people(0, 201)[::-1].assign(person=[f"new{i}" for i in range(201)])
    network.refuses("these are not new people", export, ["v0", "v1", "v2", "v3"], new_rows=True)


def test_coarse_rows_are_known_again_by_their_counts(tmp_path):
    def coarse(site, rows):
        return people(site, rows).assign(v0=lambda t: (4 * (t.v0 - site)).round())

    network = Network(tmp_path)
    network.ask(coarse(0, 200), ["v0", "score"])
    network.refuses("these are not new people", coarse(0, 201)[::-1], ["v0", "score"], new_rows=True)
    assert [network.ask(coarse(site, 200), ["v0", "score"], new_rows=True) for site in range(3, 9)] == [200] * 6


def test_another_file_needs_identifiers_or_the_site_s_word(network):
    if network.options["id"]:
        assert network.ask(people(5)) == 200
        network.refuses("--id COLUMN", people(6), id=None)
        return
    network.refuses("--new-rows", people(5))
    assert network.ask(people(5), new_rows=True) == 200
    # The word holds for that file from then on, and for the first one too.
    assert [network.ask(table) for table in (people(5), people(5, 260), people(0, 240))] == [200, 260, 240]
    network.refuses("adds 1 row", people(5, 261), new_rows=True)


def test_identifiers_follow_people_through_any_order(tmp_path):
    network = Network(tmp_path, id="person")
    network.ask(people(0))
    network.refuses("adds 1 person", people(0, 201).sample(frac=1, random_state=1))
    assert network.ask(people(0, 240).sample(frac=1, random_state=1)) == 240


def test_further_visits_of_a_few_people_are_refused(tmp_path):
    network, visits = Network(tmp_path, id="person"), people(0, 260)
    network.ask(visits[:200])
    network.refuses("adds 2 people", visits.assign(person=[*visits.person[:200], *["p0-1", "p0-2"] * 30]))
    assert network.ask(visits.assign(person=[*visits.person[:200], *visits.person[:60]])) == 260


def test_a_file_that_began_without_identifiers_may_take_them_up(tmp_path):
    network = Network(tmp_path)
    network.ask(people(0))
    network.refuses("adds 1 person", people(0, 201), id="person")
    assert network.ask(people(0, 240), id="person") == 240


def test_one_late_row_in_a_five_point_score_is_seen_after_twelve_reports(tmp_path):
    network = Network(tmp_path)
    for month in range(1, 13):
        assert network.ask(people(0, 100 * month), ["score"]) == 100 * month
    network.refuses("adds 1 row", people(0, 1_201), ["score"])


def test_other_columns_are_not_compared(network):
    assert network.ask(people(7), ["v3", "score"]) == 200


def test_one_more_missing_value_is_seen_in_a_database_with_a_covering_index(tmp_path):
    table = people(0).assign(v2=lambda t: t.v2[30:], v3=lambda t: t.v3[31:], note="x" * 500)
    with sqlite3.connect(tmp_path / "site.db") as db:
        table.to_sql("t", db, index=False)
        db.execute("CREATE INDEX covering ON t (v0, v3)")
    sites = sites_of("abc", tmp_path, people, allow_repeat=True)
    sites[0] = Site("a", tmp_path / "site.db", tmp_path)
    sites[0].options = ReadOptions(table="t")
    finish(Board("abc", columns=["v0", "v2"]), sites)
    with pytest.raises(PolicyError, match="leaves out 1 row"):
        sites[0].visit(Board("abc", columns=["v0", "v3"]))


def test_a_term_that_has_other_values_under_another_plan_is_refused(tmp_path):
    network, plan = Network(tmp_path), {"derive": {"s": "ifelse(is.na(score), 9, score)"}}
    network.ask(people(0), ["s", "v0"], **plan)
    network.refuses("other values under this plan", people(0), ["s", "v1"], missing=["4"], **plan)
    assert network.ask(people(0), ["s", "v1"], **plan) == 200


def test_a_site_is_told_that_trusted_totals_void_the_promise(tmp_path):
    sites = sites_of("abc", tmp_path, trust="members")
    finish(Board("abc", name="robust", model=[{"formula": "v0 ~ v1", "errors": "hc1"}]), sites)
    sites = sites_of("abc", tmp_path)
    finish(Board("abc"), sites)
    assert any('sent under trust in "robust"' in note for note in sites[0].notes)
    assert finish(Board("abc"), sites_of("abc", tmp_path, trust="members"))[0].protection == "trusted"


def test_the_ledger_holds_no_identifier_and_no_value(network):
    stored = network.site.home.db.path.read_bytes()
    assert b"p0-17" not in stored and people(0).v0.to_numpy()[17].tobytes() not in stored


class TestBatches:
    @pytest.fixture
    def ask(self, tmp_path):
        held = {name: people(k) for k, name in enumerate(["jan", "feb"])} | {"late": people(3, 1)}
        sites = sites_of("abc", tmp_path, people, allow_repeat=True)
        sites[0] = site = Site("a", None, tmp_path)

        def opened(names):
            return LocalSource(Table([held[name] for name in names], ReadOptions())), names

        def ask(*names, are_new=False):
            provenance = Provenance(bytes(32), are_new, "consortium", names, opened)
            site.table = object()  # so that the site prepares its rows afresh
            site.prepared = lambda plan: PreparedData(opened(names)[0], plan, site.policy, provenance)
            return finish(Board("abc", name=" ".join(names), columns=["v0", "v1"]), sites)[0].n - 400

        ask.held = held
        return ask

    def test_each_is_new_people_alone_or_together(self, ask):
        assert [ask("jan"), ask("feb"), ask("jan", "feb"), ask("feb")] == [200, 200, 400, 200]
        with pytest.raises(PolicyError, match="adds 1 row"):
            ask("jan", "late", "feb")

    def test_a_batch_cannot_be_replaced_by_saying_that_its_rows_are_new(self, ask):
        ask("jan")
        ask.held["jan"] = people(9)
        with pytest.raises(PolicyError, match="as a new batch"):
            ask("jan", are_new=True)

    def test_a_copy_under_another_name_is_not(self, ask):
        ask("jan")
        ask.held["again"] = pd.concat([ask.held["jan"], ask.held["late"]])
        with pytest.raises(PolicyError, match="not new people"):
            ask("again")


class TestOtherSites:
    @pytest.fixture
    def sites(self, tmp_path):
        sites = sites_of("abcd", tmp_path)
        finish(Board("abcd", name="first"), sites)
        return sites

    def test_a_difference_of_one_site_is_refused_unless_allowed(self, sites, tmp_path):
        board = Board("abc")
        with pytest.raises(PolicyError, match="only by d"):
            finish(board, sites[:3])
        assert not board.received
        assert finish(Board("abc"), sites_of("abc", tmp_path, allow_repeat=True))[0].n == 183

    def test_so_is_one_of_two_sites(self, sites):
        with pytest.raises(PolicyError, match="only by e, f"):
            sites[0].visit(Board("abcdef"))
        assert sites[0].visit(Board("abcdefg")) is None

    def test_nor_may_it_be_taken_in_two_halves(self, sites):
        with pytest.raises(PolicyError, match="only by d"):
            sites[0].visit(Board("abc", subset="v0 > 0"))

    def test_new_rows_may_go_to_other_sites(self, sites, tmp_path):
        assert finish(Board("abc"), sites_of("abc", tmp_path, lambda i: numbers(10 + i), new_rows=True))[0].n == 213

    def test_with_dropouts_the_sites_that_remain_decide(self, sites):
        assert finish(Board("abcd", dropouts=1), sites)[0].n == 246
        board = Board("abcd", dropouts=1)
        step(board, sites * 2 + sites[:3])
        board.tick(time_is_up=True)
        sites[0].visit(board)
        assert "only by d" in sites[0].notes[-1] and not board.said("confirm")

    def test_a_name_under_a_new_key_is_refused_until_the_policy_lists_it(self, sites, tmp_path):
        sites[1] = Site("b", sites[1].table, tmp_path / "elsewhere")
        board = Board("abcd")
        step(board, sites)
        sites[0].visit(board)
        assert "b now has another key" in sites[0].notes[-1] and not board.said("submit")
        key = sites[0].notes[-1].split('new_keys = ["')[1][:16]
        others = [Site(site.name, site.table, tmp_path, new_keys=(key,)) for site in sites]
        assert finish(Board("abcd"), [others[0], sites[1], *others[2:]])[0].n == 246


def test_an_abandoned_sum_counts_as_sent(tmp_path):
    sites = sites_of("abcd", tmp_path)
    step(Board("abcd"), sites + sites[:1])
    sites[0].table = numbers(0, 61)
    with pytest.raises(PolicyError, match="adds 1 row"):
        sites[0].visit(Board("abcd"))


def test_a_sum_that_another_process_sends_meanwhile_is_compared(tmp_path):
    sites, board = sites_of("abc", tmp_path), Board("abc")
    step(board, sites)
    finish(Board("abc", name="elsewhere"), sites_of("abc", tmp_path, lambda i: numbers(i, 61)))
    with pytest.raises(PolicyError, match='"elsewhere"'):
        sites[0].visit(board)
    assert not board.said("submit")


class TestDatabase:
    """A database's rows are sorted by the columns that a study reads, and must be known again all the same."""

    @pytest.fixture(params=[None, "person"], ids=["by place", "by id"])
    def ask(self, request, tmp_path):
        def ask(table, columns, **plan):
            with contextlib.closing(sqlite3.connect(path := tmp_path / "rows.sqlite")) as db:
                table.to_sql("people", db, index=False, if_exists="replace")
            site = Site("a", f"sqlite:///{path}", tmp_path)
            site.options = ReadOptions(id=request.param, table="people")
            others = [Site(name, people(k), tmp_path, allow_repeat=True) for k, name in ((1, "b"), (2, "c"))]
            return finish(Board("abc", columns=columns, **plan), [site, *others])[0].n

        return ask

    def test_a_subset_that_lacks_one_row_is_refused_under_other_columns(self, ask):
        table = people(0)
        ask(table, ["v0", "v1"], subset="v2 > 0")
        plan = {"derive": {"w": "2 * v0"}, "subset": f"v2 > {table.v2[table.v2 > 0].min() + 1e-9}"}
        with pytest.raises(PolicyError, match=r"leaves out 1 (row|person)"):
            ask(table, ["w", "v3"], **plan)

    def test_the_same_rows_may_be_asked_with_more_columns(self, ask):
        table = people(0).assign(person=np.arange(200) // 2)
        assert ask(table, ["v0", "v1"]) == ask(table, ["v0", "v2", "v3"]) == 600

    def test_a_table_may_grow_by_enough_rows_and_no_fewer(self, ask):
        ask(people(0), ["v0", "v1"])
        with pytest.raises(PolicyError, match="adds 1 "):
            ask(people(0, 201), ["v0", "v1"])
        assert ask(people(0, 230), ["v0", "v1"]) == 630
