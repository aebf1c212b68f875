"""Rules 1 to 5 of the default protection, each on a table that breaks it and on one that only comes near."""

import numpy as np
import pandas as pd
import pytest

from gramfed_client.policy_file import parse_policy
from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import LocalSource
from gramfed_client.sources import ReadOptions, Table
from gramfed_core.disclosure.digits import conversion_grids
from gramfed_core.disclosure.objections import refuse
from gramfed_core.disclosure.policy import Policy
from gramfed_core.errors import DataError, PolicyError, StudyError
from gramfed_core.plan import plan_from
from support.data import LEVELS, numbers, patients, pooled
from support.memory import Board, Site, finish
from support.totals import run

BASE = patients(1)
ROW = np.arange(len(BASE))


def check(table, plan, policy=None, store=LocalSource, id=None):
    prepared = PreparedData(store(Table([table], ReadOptions(id=id))), plan_from(plan), policy or Policy())
    decision = prepared.before_joining()
    refuse(decision.objections)
    return decision


def model(formula, **keys):
    return {"levels": LEVELS, "model": [{"formula": formula, **keys}]}


def rare(level):
    return BASE.assign(arm=BASE.arm.replace(level, "b").mask(ROW < 2, level))


REFUSED = {
    "two sites": (BASE, {"sites": ["a", "b"]}, "min_sites", "only 2 sites"),
    "few rows": (numbers(0, 9), {}, "min_rows", "only 9 rows"),
    "few complete rows": (numbers(0).assign(v1=lambda t: t.v1[:8]), {}, "min_rows", '"v1" in 52'),
    "as many columns as rows": (numbers(0, 12, 12), {}, "min_rows", "no more than its 12 columns"),
    "a flag on one row": (numbers(0).assign(flag=[1] + [0] * 59), {}, "min_count", '"flag" .* all but 1 row'),
    "all rows but two alike": (numbers(0).assign(flag=[7] * 58 + [3, 4]), {}, "min_count", '"flag" .* all but 2 rows'),
    "a rare product": (BASE.assign(p=ROW < 61, q=ROW > 58), model("y ~ p*q"), "min_count", '"p" with "q"'),
    "a rare level": (rare("c"), model("y ~ arm"), "min_count", 'level "c" of "arm" has only 2 rows'),
    "a rare reference level": (rare("a"), model("y ~ arm"), "min_count", 'level "a" of "arm"'),
    "two flags that leave out two": (
        BASE.assign(p=ROW < 80, q=(ROW > 40) & (ROW < 118)),
        model("y ~ p*q"),
        "min_count",
        "a combination of",
    ),
    "a dominant value": (BASE.assign(x=BASE.x.mask(ROW == 5, 900)), model("y ~ x"), "max_leverage", 'row 6.*"x"'),
    "twins but for one row": (BASE.assign(t=BASE.x + (ROW == 9)), model("y ~ x + t"), "max_leverage", '"[xt]", "[xt]"'),
    "twins but for a hair": (BASE.assign(t=BASE.x + 1e-7 * (ROW == 9)), model("y ~ x + t"), "max_leverage", "row 10"),
    "an amount that three have": (BASE.assign(t=BASE.z * (ROW < 3)), model("y ~ x + t"), "min_rows", '"t" .* 3 rows'),
    "twins but for nine rows": (
        BASE.assign(t=BASE.x + BASE.z * (ROW < 9)),
        model("y ~ x + t"),
        "min_rows",
        'a combination of "[xt]", "[xt]"',
    ),
    "one pregnant man": (
        BASE.assign(female=ROW < 60, pregnant=(ROW < 20) | (ROW == 99)),
        model("y ~ female*x + pregnant"),
        "min_count",
        'with its interactions.*"(female|pregnant)"',
    ),
    "one rare genotype": (BASE.assign(g=(ROW < 50) + 1.0 * (ROW == 3)), model("y ~ g*x"), "min_count", "interactions"),
    "one patient in neither of two groups": (
        BASE.assign(ex=ROW < 30, now=(ROW >= 30) & (ROW < 60), copd=((ROW >= 15) & (ROW < 45)) | (ROW == 99)),
        model("y ~ ex + now + copd*x"),
        "min_count",
        "interactions",
    ),
    "a person in the last bit": (
        BASE.assign(no=ROW),
        {"columns": ["x", "t", "y"], "derive": {"t": "x + 1e-14 * (no == 17)"}},
        "min_count",
        'computed from ".no == 17."',
    ),
    "a person in a column's thirds": (
        BASE.assign(no=ROW, age=ROW % 47),
        {"columns": ["t", "y"], "derive": {"t": "(age + x / (1 + 1e9 * (no - 17)^2) / 1000) / 3"}},
        "min_count",
        "computed from",
    ),
    "hardly more rows than columns": (numbers(0, 12), {}, "min_rows", "12 rows and 3 columns"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_its_rule_and_each_remedy_works(case):
    table, plan, rule, words = REFUSED[case]
    with pytest.raises(PolicyError, match=rf"(?s)\({rule} = .*{words}.*at the risk that") as refusal:
        check(table, plan)
    text = str(refusal.value)
    lines = text.split("Or put ")[1].split(" in the site's")[0].replace(" and ", "\n").replace("`", "")
    try:
        check(table, plan, parse_policy(lines, ""))
    except PolicyError as another:
        assert f"({rule} = " not in str(another)
    assert ("--trust-members" in text) == (rule != "min_sites")
    if rule != "min_sites":
        assert check(table, plan, Policy(trust="members")).relies_on_trust


@pytest.mark.parametrize(
    ("table", "plan"),
    [
        (BASE, model("y ~ x*arm")),
        (BASE.assign(same=5, total=BASE.x + BASE.z), {}),
        (BASE[BASE.arm != "a"], model("y ~ arm")),
        (numbers(0).assign(flag=[1] * 3 + [0] * 57), {}),
        (BASE.assign(t=BASE.z * (ROW < 10)), model("y ~ x + t")),
        (BASE.assign(t=BASE.x + BASE.z * (ROW < 10)), model("y ~ x + t")),
        (numbers(0, 13), {}),
        (numbers(0, 400, 150), {}),
    ],
    ids=["slopes", "collinear", "an absent level", "three flagged", "ten amounts", "ten apart", "13 rows", "wide"],
)
def test_tables_at_the_rules_limits_pass(table, plan):
    decision = check(table, plan)
    assert len(decision.matrix.keys) == len(table) and not decision.relies_on_trust


@pytest.mark.parametrize("seed", range(5))
def test_leverage_is_the_hat_matrix_s(seed):
    rows = np.random.default_rng(seed).standard_t(2, (40, 4))
    design = np.column_stack([np.ones(40), rows])
    highest = np.diag(design @ np.linalg.pinv(design)).max()
    check(rows, {}, Policy(max_leverage=highest + 1e-6))
    with pytest.raises(PolicyError, match=f"leverage {highest:.3f}"):
        check(rows, {}, Policy(max_leverage=highest - 1e-6))


@pytest.mark.parametrize("seed", range(40))
def test_the_rank_test_is_the_plain_one(seed):
    """Against taking out the row of highest leverage nine times, with NumPy's rank of what is left."""
    random = np.random.default_rng(seed)
    rows = random.normal(size=(random.integers(25, 90), 5))
    rows[:, 4] = rows[:, :2].sum(axis=1)
    rows[: random.integers(5, 16), 4] += random.uniform(1, 2)
    design = np.column_stack([np.ones(len(rows)), rows])
    for _ in range(9):
        design = np.delete(design, np.diag(design @ np.linalg.pinv(design)).argmax(), axis=0)
    prepared = PreparedData(LocalSource(Table([rows])), plan_from({}), Policy(max_leverage=0.999))
    assert bool(prepared.before_joining().objections) == (np.linalg.matrix_rank(design, 1e-9) < 6)


@pytest.mark.parametrize(("outlier", "passes"), [(0, 1), (400, 2)])
def test_only_a_doubtful_table_is_read_again(outlier, passes):
    class Counting(LocalSource):
        scans = 0

        def scan(self, *arguments):
            Counting.scans += 1
            return super().scan(*arguments)

    rows = np.sort(np.random.default_rng(0).normal(size=(5_000, 3)), axis=0) + numbers(0, 5_000).to_numpy() / 9
    rows[[0, 10], 0] += outlier
    prepared = PreparedData(Counting(Table([rows])), plan_from({}), Policy(min_rows=2, min_count=2, max_leverage=0.9))
    assert not prepared.before_joining().objections and Counting.scans == passes


def test_the_rules_hold_across_the_blocks_of_a_long_table():
    table = numbers(0, 300_000).round(1)
    rare_rows = np.isin(np.arange(len(table)), [7, 150_000, 299_999])
    assert not check(table.assign(flag=rare_rows), {}).checks
    with pytest.raises(PolicyError, match="all but 2 rows"):
        check(table.assign(flag=rare_rows & (table.index > 7)), {})
    with pytest.raises(PolicyError, match="a combination of"):
        check(table.assign(t=table.v0 + rare_rows), {})
    assert check(table.assign(v1=table.v1.mask(table.index == 250_000, 0.25)), {}).checks == {"strays"}


class TestIdentifiers:
    VISITS = numbers(0, 120).assign(patient=np.arange(120) % 30)

    def test_the_rules_count_people(self):
        flagged = self.VISITS.assign(flag=self.VISITS.patient < 2)
        check(flagged, {})
        with pytest.raises(PolicyError, match="all but 2 people"):
            check(flagged, {}, id="patient")
        with pytest.raises(PolicyError, match="only 6 people"):
            check(self.VISITS.assign(patient=np.arange(120) % 6), {}, id="patient")

    def test_a_person_s_rows_stand_out_together(self):
        table = self.VISITS.assign(v0=self.VISITS.v0 + 50 * (self.VISITS.patient == 4))
        check(table, {"columns": ["v0", "v1"]})
        with pytest.raises(PolicyError, match="max_leverage"):
            check(table, {"columns": ["v0", "v1"]}, id="patient")

    def test_the_column_is_neither_named_nor_summed(self, tmp_path):
        done = run(tmp_path, [self.VISITS + k for k in range(3)], {}, id="patient")
        assert done.result.columns == ("v0", "v1", "v2")
        assert not any(b"patient" in message.entry.statement for message in done.board.log)
        with pytest.raises(PolicyError, match="tells this site's people apart"):
            check(self.VISITS, {"columns": ["v0", "patient"]}, id="patient")

    def test_a_row_with_none_is_refused(self):
        with pytest.raises(DataError, match=r"row 4.*needs a value in each row"):
            check(self.VISITS.assign(patient=self.VISITS.patient.mask(self.VISITS.index == 3)), {}, id="patient")


def pilots(site, with_both):
    """Forty pilots and some forty patients with a diagnosis, of whom so many are pilots."""
    row = np.arange(150)
    return numbers(site, 150 - site).assign(pilot=row < 40, hiv=(row >= 40 - with_both) & (row < 80))


class TestSmallCells:
    @pytest.mark.parametrize(
        "plan",
        [model("v0 ~ pilot*v1 + hiv"), {"derive": {"t": "v1 * pilot"}, "columns": ["t", "hiv"]}],
        ids=["an interaction", "a derived column"],
    )
    def test_a_value_over_one_person_needs_cover_from_two_sites(self, tmp_path, plan):
        plan = {key: value for key, value in plan.items() if key != "levels"}
        assert run(tmp_path / "1", [pilots(0, 1), pilots(1, 5), pilots(2, 5)], plan).result.rounds == 2
        with pytest.raises(StudyError, match=r'too few people in one combination.*"hiv".*trust the members'):
            run(tmp_path / "2", [pilots(0, 1), pilots(1, 30), pilots(2, 0)], plan)
        with pytest.raises(PolicyError, match="are only 1"):
            run(tmp_path / "3", [pilots(0, 1), pilots(1, 5), pilots(2, 5)], plan, judge="site")

    @pytest.mark.parametrize("order", [1, -1])
    def test_cover_cannot_be_subtracted_by_a_total_that_has_no_row_of_the_site(self, tmp_path, order):
        tables = [pilots(site, 5 if site else 1).assign(region=min(site, 1)) for site in range(3)]
        plan = {"model": [{"formula": "v0 ~ pilot*v1 + hiv"}]}
        first, second = [plan, plan | {"subset": "region == 1"}][::order]
        run(tmp_path, tables, first)
        with pytest.raises(PolicyError, match="no row in one of"):
            run(tmp_path, tables, second)

    def test_a_site_where_a_column_is_constant_covers_nothing(self, tmp_path):
        tables = [pilots(0, 1), *(pilots(site, 5).assign(hiv=False) for site in (1, 2))]
        with pytest.raises(StudyError, match="too few people"):
            run(tmp_path, tables, {"model": [{"formula": "v0 ~ pilot*v1 + hiv"}]})

    def test_an_amount_that_most_people_have_has_a_side_too(self):
        table = pilots(0, 39).assign(t=lambda t: t.v1 * ~t.pilot, hiv=lambda t: t.index <= 40)
        assert check(table, {"columns": ["t", "hiv"]}).checks == {"crossings"}

    def test_a_column_s_own_count_holds_for_its_crossings(self):
        plan, strict = {"model": [{"formula": "v0 ~ pilot*v1 + hiv"}]}, Policy(column={"hiv": {"min_count": 6}})
        assert not check(pilots(0, 5), plan).checks and check(pilots(0, 5), plan, strict).checks == {"crossings"}

    def test_rows_that_were_summed_without_a_site_give_it_no_cover(self, tmp_path):
        tables, plan = [pilots(0, 1), *(pilots(site, 5) for site in (1, 2, 3))], {"formula": "v0 ~ pilot*v1 + hiv"}
        sites = [Site(name, table, tmp_path) for name, table in zip("abcd", tables, strict=True)]
        finish(Board("bcd", model=[plan]), sites[1:])
        for number, site in enumerate(sites[1:], 5):
            site.table = pd.concat([site.table, pilots(number, 0)], ignore_index=True)
        with pytest.raises(StudyError, match="too few people"):
            finish(Board("abcd", model=[plan]), sites)

    def test_no_site_may_leave_a_total_that_took_cover(self, tmp_path):
        tables, plan = (
            [pilots(site, 5 if site else 1) for site in range(6)],
            {"model": [{"formula": "v0 ~ pilot*v1 + hiv"}]},
        )
        sites = run(tmp_path, tables, plan).sites
        with pytest.raises(PolicyError, match="only by a, b, c"):
            sites[3].visit(Board("def", **plan))

    def test_a_trusting_site_gives_cover_and_needs_none(self, tmp_path):
        tables = [
            pilots(0, 1),
            pilots(1, 5),
            pilots(2, 5),
            pilots(3, 0).assign(hiv=lambda t: (t.index < 38) | (t.index > 99)),
        ]
        sites = [
            Site(name, table, tmp_path, trust="members" if name == "d" else "none")
            for name, table in zip("abcd", tables, strict=True)
        ]
        board = Board("abcd", model=[{"formula": "v0 ~ pilot*v1 + hiv"}])
        assert finish(board, sites)[0].protection == "trusted"
        check, counts = board.study.driver.counted["crossings"]
        assert (counts >> 40).max() == 1 and np.count_nonzero(counts >> 40) == 2 and not check.refusals(counts)

    def test_min_cell_withholds_a_small_count_of_missing_values(self, tmp_path):
        tables = [numbers(site).assign(v0=lambda t, site=site: t.v0[int(not site) :]) for site in range(3)]
        assert run(tmp_path / "1", tables, {}).result.flow.missing["v0"] == 1
        assert run(tmp_path / "2", tables, {}, min_cell=3).result.flow is None

    def test_two_flags_that_nearly_agree(self, tmp_path):
        def table(site, apart):
            return numbers(site, 150 - site).assign(p=np.arange(150) < 60, q=np.arange(150) < 60 + apart)

        assert run(tmp_path / "1", [table(0, 2), table(1, 9), table(2, 9)], {}).result.n == 450
        with pytest.raises(StudyError, match='in whom "p" and "q" differ'):
            run(tmp_path / "2", [table(0, 2), table(1, 0), table(2, 0)], {})

    def test_a_bare_count_of_one_is_sent_unless_min_cell_forbids(self, tmp_path):
        tables = [pilots(0, 1), pilots(1, 0), pilots(2, 0)]
        assert run(tmp_path / "1", tables, {}).result.rounds == 1
        with pytest.raises(StudyError, match="too few people"):
            run(tmp_path / "2", tables, {}, min_cell=3)


class TestStrayDigits:
    @staticmethod
    def ages(site, strays):
        table = numbers(site).assign(age=np.random.default_rng(site).integers(30, 80, 60 + site) * 1.0)
        return table.assign(age=table.age + 0.25 * (table.index < strays))

    def test_they_are_rounded_in_every_term_and_everyone_is_told(self, tmp_path):
        tables = [self.ages(0, 1), self.ages(1, 0), self.ages(2, 0)]
        done = run(tmp_path, tables, {"model": [{"formula": "v0 ~ age + I(age^2)"}]})
        rows = pooled(tables)
        expected = np.polyfit(rows.age.round(), rows.v0, 2)[::-1]
        assert done.result.models["main"].coef == pytest.approx(expected, rel=1e-8)
        assert "They are rounded to a multiple of 1." in done.notes and "rounded" in done.result.remedies[0]

    def test_those_of_a_computed_column_are_too(self, tmp_path):
        tables = [self.ages(site, int(not site)) for site in range(3)]
        done = run(tmp_path, tables, {"derive": {"t": "age + 100"}, "columns": ["t", "v0"]})
        assert done.result.mean[0] == pytest.approx(pooled(tables).age.round().mean() + 100, abs=1e-12)

    def test_enough_in_the_pool_are_left_as_they_are(self, tmp_path):
        tables = [self.ages(0, 1), self.ages(1, 4), self.ages(2, 4)]
        result = run(tmp_path, tables, {}).result
        assert result.covariance == pytest.approx(pooled(tables).cov().to_numpy(), rel=1e-12) and not result.remedies

    @pytest.mark.parametrize(("others", "policy", "lost"), [((30, 0), {}, 0.25), ((4, 4), {"judge": "site"}, 0.25)])
    def test_one_other_site_is_no_cover_and_a_site_may_take_none(self, tmp_path, others, policy, lost):
        tables = [self.ages(site, count) for site, count in enumerate((1, *others))]
        result = run(tmp_path, tables, {}, **policy).result
        assert result.mean[-1] * result.n == pytest.approx(pooled(tables).age.sum() - lost) and result.remedies

    def test_a_site_that_takes_no_cover_knows_before_joining(self):
        assert len(check(self.ages(0, 2), {}, Policy(judge="site")).matrix.roundings) == 2

    def test_what_the_pool_covered_once_is_not_rounded_later(self, tmp_path):
        run(tmp_path, [self.ages(0, 1), self.ages(1, 4), self.ages(2, 4)], {})
        sites = [
            Site("a", self.ages(0, 1), tmp_path),
            *(Site(n, self.ages(ord(n), 0), tmp_path, new_rows=True) for n in "bc"),
        ]
        board = Board("abc")
        with pytest.raises((StudyError, PolicyError)):
            finish(board, sites)
        assert any("rounded in one of the two" in note for note in sites[0].notes) and not board.study.driver.sums_done

    def test_trust_rounds_nothing(self, tmp_path):
        tables = [self.ages(0, 1), self.ages(1, 0), self.ages(2, 0)]
        result = run(tmp_path, tables, {}, trust="members").result
        assert result.mean[-1] == pytest.approx(pooled(tables).age.mean(), rel=1e-14) and result.protection == "trusted"

    def test_a_later_study_rounds_the_same_rows_again(self, tmp_path):
        tables = [self.ages(0, 1), self.ages(1, 0), self.ages(2, 0)]
        run(tmp_path, tables, {})
        more = [pd.concat([tables[k], self.ages(k + 5, 4 * bool(k))], ignore_index=True) for k in range(3)]
        assert run(tmp_path, more, {}).result.mean[-1] * sum(map(len, more)) == pytest.approx(
            pooled(more).age.sum() - 0.25
        )

    def test_what_is_computed_from_a_rounded_value_stays_rounded(self, tmp_path):
        tables, derive = [self.ages(0, 1), self.ages(1, 0), self.ages(2, 0)], {"t": "age / (9 + v1)"}
        first = run(tmp_path, tables, {"derive": derive, "columns": ["t", "v0", "age"]}).result
        second = run(tmp_path, tables, {"derive": derive, "columns": ["t", "v0"]}).result
        assert second.covariance.tolist() == first.covariance[:2, :2].tolist()

    def test_nor_is_it_rounded_once_it_was_sent_as_it_is(self, tmp_path):
        tables, derive = [self.ages(0, 1), self.ages(1, 0), self.ages(2, 0)], {"t": "age / (9 + v1)"}
        run(tmp_path, tables, {"derive": derive, "columns": ["t", "v0"]})
        with pytest.raises(PolicyError, match="rounded in one of the two"):
            run(tmp_path, tables, {"derive": derive, "columns": ["t", "v0", "age"]})

    @pytest.mark.parametrize(("before", "added", "lost"), [(1, 5, 0.25), (5, 1, 0.25), (1, 1, 0.5), (2, 2, 1)])
    def test_a_growing_file_is_rounded_piece_by_piece(self, tmp_path, before, added, lost):
        tables = [self.ages(0, before), self.ages(1, 0), self.ages(2, 0)]
        run(tmp_path, tables, {})
        more = [pd.concat([tables[k], self.ages(k + 5, added * (not k))], ignore_index=True) for k in range(3)]
        for _ in range(2):
            result = run(tmp_path, more, {}).result
            assert result.mean[-1] * result.n == pytest.approx(pooled(more).age.sum() - lost) and result.remedies

    def test_a_value_that_would_round_to_0_under_a_log_is_refused(self):
        table = self.ages(0, 0).assign(age=lambda t: t.age.mask(t.index == 0, 0.25))
        with pytest.raises(PolicyError, match="Once they are rounded, a term cannot be computed"):
            check(table, {"model": [{"formula": "v0 ~ age + log(age)"}]}, Policy(max_leverage=1))


class TestConvertedColumns:
    """Site a measures glucose in tenths of mmol/L. The others record whole mg/dL."""

    @staticmethod
    def tenths(site):
        return np.random.default_rng(site).integers(40, 110, 60 + site)

    def table(self, site, factor=None):
        measured = self.tenths(site) / 10
        return numbers(site).assign(glucose=measured * factor if factor else np.rint(measured * 18.016))

    def tables(self, *factors):
        return [self.table(site, factor) for site, factor in enumerate((*factors, None, None, None)[:3])]

    def test_the_total_s_fraction_no_longer_gives_the_site_s_own_sum(self, tmp_path):
        def candidates(home, **policy):
            sites = [Site(name, table, home, **policy) for name, table in zip("abc", self.tables(1), strict=True)]
            sites[0].options = ReadOptions(derive=(("glucose", "glucose * 18.016"),))
            result = finish(Board("abc", columns=["glucose", "v0"]), sites)[0]
            sums = np.arange(4_200, 4_800)  # of 60 values near the pooled mean, in tenths
            rest = result.mean[0] * result.n - 1.8016 * sums
            return sums[abs(rest - np.rint(rest)) < 1e-6].tolist(), result, "".join(sites[0].notes)

        assert candidates(tmp_path / "off", min_count=1)[0] == [self.tenths(0).sum()]
        found, result, notes = candidates(tmp_path / "on")
        assert self.tenths(0).sum() not in found
        assert result.covariance == pytest.approx(pooled(self.tables())[["glucose", "v0"]].cov().to_numpy(), rel=1e-12)
        assert "look converted" in notes and "rounded to a multiple of 1." in result.remedies[0]

    @pytest.mark.parametrize(("sites", "is_rounded"), [(2, True), (3, False)])
    def test_it_takes_two_other_sites_with_such_digits_to_cover_them(self, tmp_path, sites, is_rounded):
        tables = self.tables(*[18.016] * sites)
        glucose = pooled(tables).glucose
        expected = (glucose.round() if is_rounded else glucose).mean()
        assert run(tmp_path, tables, {}).result.mean[-1] == pytest.approx(expected, rel=1e-13)

    def test_rounding_is_as_fine_as_the_others_record_and_never_coarser_than_the_measurement(self, tmp_path):
        finer = [self.table(site, 18.016).round({"glucose": 1 if site else 9}) for site in range(3)]
        assert run(tmp_path / "1", finer, {}).result.mean[-1] == pytest.approx(
            pooled(finer).glucose.round(1).mean(), rel=1e-13
        )
        assert "multiple of 0.1." in run(tmp_path / "2", self.tables(2.54), {}).result.remedies[0]

    def test_a_column_that_rounding_would_distort_is_refused_and_passes_on_one_scale(self, tmp_path):
        """Thirds from 0 to 4/3 become 0, 0.3, 0.7, 1 and 1.3, whose variance is 0.218 and not 0.222."""
        items = [np.arange(60 + site) % 5 for site in range(3)]
        tables = [numbers(site).assign(score=items[site] / (1 if site else 3)) for site in range(3)]
        sites = [Site(name, table, tmp_path / "1") for name, table in zip("abc", tables, strict=True)]
        with pytest.raises(StudyError, match="a withdrew"):
            finish(Board("abc", columns=["v0", "score"]), sites)
        assert "would change their variance by 2%" in "".join(sites[0].notes)
        tables[0]["score"] = items[0]
        assert not run(tmp_path / "2", tables, {"columns": ["v0", "score"]}).result.remedies

    def test_a_computed_column_counts_only_if_it_reads_a_converted_one(self):
        plan = {"derive": {"t": "glucose / 7"}, "columns": ["v0", "t"]}
        assert not check(self.table(0), plan).checks and check(self.table(0, 18.016), plan).checks == {"strays"}

    def test_later_studies_round_it_too_with_any_new_rows(self, tmp_path):
        tables, plan = self.tables(18.016), {"columns": ["v0", "glucose"]}
        run(tmp_path, tables, {"columns": ["v0", "v1"]})
        first = run(tmp_path, tables, plan).result
        assert first.mean[-1] == pytest.approx(pooled(self.tables()).glucose.mean(), rel=1e-13)
        more = [pd.concat([tables[k], self.table(k + 5, None if k else 18.016)]) for k in range(3)]
        assert run(tmp_path, more, plan).result.mean[-1] == pytest.approx(
            pooled(more).glucose.round().mean(), rel=1e-13
        )

    def test_its_rows_are_known_again_in_another_order(self, tmp_path):
        first = run(tmp_path, self.tables(18.016), {}).result
        again = run(tmp_path, [table[::-1] for table in self.tables(18.016)], {}).result
        assert again.covariance == pytest.approx(first.covariance, rel=1e-12)

    def test_it_is_not_rounded_once_it_was_sent_as_it_is(self, tmp_path):
        run(tmp_path, self.tables(18.016), {"derive": {"t": "log(glucose)"}, "columns": ["v0", "t"]})
        sites = [Site(name, table, tmp_path) for name, table in zip("abc", self.tables(18.016), strict=True)]
        board = Board("abc", columns=["v0", "glucose"])
        with pytest.raises(StudyError, match="a withdrew"):
            finish(board, sites)
        assert any("rounded in one of the two" in note for note in sites[0].notes) and not board.study.driver.sums_done

    @pytest.mark.parametrize("rows", [13, 60, 512])
    def test_a_conversion_is_told_from_a_measurement(self, rows):
        for seed in range(30):
            random = np.random.default_rng(seed)
            real = random.normal(150, 25, rows)
            whole, tenths = real.round(), real.round(1)
            imputed = np.append(whole[1:], whole[1:].mean()) * 2.54
            converted = [whole * 2.54, tenths * 0.45359237, (whole / 18.016).round(6), (tenths - 32) / 1.8 * 1.01]
            assert all(conversion_grids(each).any() for each in converted + [imputed] * (rows == 512))
            heaped = np.where(np.arange(rows) % 9, whole, real.round(2))
            measured = [real, whole, tenths, real.round(3), tenths - tenths[::-1], whole / 4, heaped, np.log(real)]
            assert not any(conversion_grids(each).any() for each in measured)
