"""Plans whose totals give people away. By default no site sends them, and no plan gets more than one matrix."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import LocalSource
from gramfed_client.sources import Table
from gramfed_core.analyses import registry
from gramfed_core.disclosure.codebook import picks_from_codebook
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import ByLevel, Query, Shape
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import GramfedError, PlanError, PolicyError
from gramfed_core.frozen import frozen
from gramfed_core.moments import codec
from gramfed_core.plan import Plan, plan_from
from gramfed_core.study import new_driver, stated_rules
from support.data import LEVELS, patients
from support.memory import Board, finish, sites_of
from support.totals import run

TERMS = [f"x{j}" for j in range(13)]


def cohort(site, rows=300):
    random = np.random.default_rng(site)
    table = pd.DataFrame(random.normal(size=(rows, 16)), columns=[*TERMS, "y", "a", "b"])
    arm, row = random.integers(2, size=rows), np.arange(rows)
    return table.assign(
        arm=np.array(["control", "drug"])[arm],
        took=arm | (row == np.argmin(arm)) * (site == 0),
        age=random.integers(40, 90, rows),
        died=random.integers(2, size=rows),
        days=random.integers(1, 900, rows),
        patient=row // 3,
        visit=row % 3,
    )


def nothing_is_sent(tmp_path, plan, make=cohort, words='trust = "none"'):
    board, sites = Board("abc", levels={"arm": ["control", "drug"]}, **plan), sites_of("abc", tmp_path, make)
    with pytest.raises(PolicyError, match=words):
        sites[0].visit(board)
    assert not board.received


def test_two_models_on_their_own_rows_where_twelve_lack_a_term(tmp_path):
    formula = f"y ~ {' + '.join(TERMS)}"
    plan = {"rows": "own", "model": [{"formula": formula}, {"formula": f"{formula} + a"}]}

    def gaps(site):
        return cohort(site).assign(a=lambda t: t.a[4:])

    nothing_is_sent(tmp_path / "1", plan | {"table": [{"columns": ["y", "a"]}]}, gaps)
    nothing_is_sent(tmp_path / "2", plan, gaps)
    finish(Board("abc", model=plan["model"][:1]), sites_of("abc", tmp_path / "3", gaps))
    nothing_is_sent(tmp_path / "3", {"model": plan["model"][1:]}, gaps, "leaves out 4 rows")


def test_four_questions_that_leave_the_five_who_lack_two_terms(tmp_path):
    def gaps(site):
        table = cohort(site)
        return table.assign(a=table.a[60:], b=table.b.mask((table.index >= 55) & (table.index < 120)))

    for terms in ("x0 + x1", "x0 + x1 + a"):
        finish(Board("abc", model=[{"formula": f"y ~ {terms}"}]), sites_of("abc", tmp_path, gaps))
    nothing_is_sent(tmp_path, {"model": [{"formula": "y ~ x0 + x1 + b"}]}, gaps, "leaves out 5 rows")


@pytest.mark.parametrize(
    "plan",
    [
        {"table": [{"columns": ["y"], "by": "arm"}], "model": [{"formula": "y ~ took | arm", "errors": "hc1"}]},
        {"model": [{"formula": "y ~ visit + x0", "effects": "fixed", "unit": "patient"}]},
        {"model": [{"formula": "Surv(days, died) ~ age + arm", "times": [100, 300, 900]}]},
        {"model": [{"formula": "died ~ age + x0", "family": "binomial", "checks": True}]},
    ],
    ids=["one control took the drug", "one patient misses a visit", "a common baseline", "checks"],
)
def test_an_analysis_beyond_one_matrix(tmp_path, plan):
    nothing_is_sent(tmp_path, plan, lambda site: cohort(site)[int(site == 0) :])


def test_a_lag_in_one_matrix(tmp_path):
    """A column's sum less its lag's is that of the units' first and last rows."""
    model = {"formula": "y ~ x0 + lag(x0)", "unit": "patient", "time": "visit"}
    with pytest.raises(PolicyError, match="its lags compare"):
        sites_of("a", tmp_path, cohort)[0].visit(Board("abc", levels={"visit": [0, 1, 2]}, model=[model]))


def test_a_decision_permits_only_its_own_matrix():
    def prepared(**plan):
        return PreparedData(LocalSource(Table([cohort(0)])), plan_from(plan), Policy())

    decision = prepared(columns=["y", "a"]).before_joining()
    others = [prepared(columns=["y", "b"]), prepared(columns=["y", "a"], subset="y > 0")]
    further = replace(others[0].outline.first_round[0], rows=decision.query.rows)
    assert decision.permits(decision.query)
    assert not any(map(decision.permits, [further, others[1].outline.first_round[0]]))


def test_three_monthly_reports_and_a_patient_who_is_added_late(tmp_path):
    plan = {"columns": ["y", "x0", "age"], "derive": {"month": "1 + (patient >= 50)"}}

    def report(month):
        return plan | {"subset": month} if month else plan

    for month in ("month == 1", "month == 2"):
        finish(Board("abc", **report(month)), sites_of("abc", tmp_path, lambda site: cohort(site, 301)[:300]))
    nothing_is_sent(tmp_path, report(""), lambda site: cohort(site, 301), "adds 1 row")


@pytest.mark.parametrize(
    "own",
    [
        {"columns": ["y", "t"], "derive": {"t": "x0 + 1/(1 + 1e9*(age - 87)^2)"}},
        {"model": [{"formula": "y ~ I(age == 87)"}]},
        {"model": [{"formula": "y ~ log(age)"}]},
        {"model": [{"formula": "y ~ x0", "subset": "age > 88"}]},
        {"columns": ["y"], "subset": "age > 88"},
        {"columns": ["age"], "column": {"age": {"range": [0, 88]}}},
        {"columns": ["y", "visit"], "levels": {"visit": [0, 1]}},
    ],
)
def test_a_question_that_could_aim_at_a_person_is_not_approved_automatically(own):
    stated = {"derive": {"old": "age > 65"}, "levels": {"arm": ["control", "drug"]}}
    codebook = plan_from(stated).question
    asked = own | {key: stated[key] | own.get(key, {}) for key in stated}
    assert not picks_from_codebook(codebook, plan_from(asked).question)
    for picked in ({"model": [{"formula": "y ~ old*x0 + arm"}]}, {"columns": ["y", "old"], "require": ["a"]}, {}):
        assert picks_from_codebook(codebook, plan_from(stated | picked).question)


def test_a_declined_query_is_sent_as_noise_so_the_others_total_cannot_be_read(tmp_path):
    """Site a has the only rows of a level, one of which has leverage 1, so it cannot give hc3's sums."""

    def table(site):
        return patients(site).assign(t=lambda t: t.x + ((t.index == 0) & (site == 0)))

    plan = plan_from({"model": [{"formula": "y ~ x + t", "errors": "hc3"}]})
    policy = Policy(trust="members")
    sites = [PreparedData(LocalSource(Table([table(site)])), plan, policy) for site in range(3)]
    driver = new_driver(Outline(plan.question), [stated_rules(policy, (), ())])

    def vectors():
        return [site.vector(driver, site.before_joining(), 3) for site in sites]

    def integers(vector):
        return [int.from_bytes(vector[i : i + 64], "little", signed=True) for i in range(0, len(vector), 64)]

    first = map(sum, zip(*map(integers, vectors()), strict=True))
    driver.advance(driver.decode(b"".join(each.to_bytes(64, "little", signed=True) for each in first)))
    [query] = driver.queries
    declined, again, *true = (integers(each[: query.size]) for each in (vectors()[0], *vectors()))
    largest = max(abs(cell) for site in true for cell in site)
    assert all(abs(cell) > largest << 100 for cell in declined) and set(declined).isdisjoint(again)
    result = run(
        tmp_path, list(map(table, range(3))), {"model": [{"formula": "y ~ x + t", "errors": "hc3"}]}, trust="members"
    ).result
    assert "leverage 1" in result.failed["main"] and result.n == 360


@frozen
class Doubled(Columns):
    """Passes for plain columns, and is not."""

    def apply(self, block, site):
        return block.values(self.features) * (block.values(self.features) > 2), None


@frozen
class Invented(Analysis):
    """An analysis that the product has never seen. It asks what `asks` names, round by round."""

    asks: tuple = ()
    table, section = "invented", "invented"
    runs = 0

    @classmethod
    def parse(cls, table, name, earlier):
        return cls(name, tuple(table.values["asks"]))

    def query(self, word, scope):
        y, x, w = (scope.catalogue.number(name, name) for name in "yxw")
        Invented.runs += 1
        return {
            "matrix": Query(Columns((y, x))),
            "sums": Query(Columns((y, x)), shape=Shape.SUMS),
            "weighted": Query(Columns((y, x), w)),
            "by level": Query(Columns((y, x)), ByLevel("arm", 3)),
            "disguised": Query(Doubled((y, x))),
            "fickle": Query(Columns((y, x), w if Invented.runs > 3 else None)),
        }[word]

    def run(self, scope):
        for word in self.asks:
            yield [self.query(word.removeprefix("undeclared "), scope)]

    def later(self, scope):
        return [[self.query(word, scope)] for word in self.asks[1:] if not word.startswith("undeclared")]


MODELS = [
    {"formula": "y ~ x + z"},
    {"formula": "y ~ x*arm + offset(z)"},
    {"formula": "y ~ x + w", "subset": "z > 2"},
    {"formula": "y ~ x | z"},
    {"formula": "y ~ x", "errors": "hc1"},
    {"formula": "y ~ x", "weights": "w"},
    {"formula": "y ~ x", "cluster": "ward"},
    {"formula": "y ~ x", "effects": "fixed", "unit": "unit"},
    {"formula": "y ~ x + (1 | unit)"},
    {"formula": "y ~ x + z", "penalty": "ridge", "lambdas": [0.1]},
    {"formula": "y ~ x + z", "penalty": "lasso"},
    {"formula": "y ~ x + z", "impute": 2},
    {"formula": "y ~ x", "heterogeneity": "x"},
    {"formula": "died ~ x", "family": "binomial"},
    {"formula": "Surv(z, died) ~ x"},
    {"formula": "y ~ x + @site"},
    {"formula": "y ~ x", "subset": "@site != 'site2'"},
]
WORDS = ["matrix", "sums", "weighted", "by level", "disguised", "fickle", "undeclared matrix"]
PLANS = st.fixed_dictionaries(
    {"levels": st.just(LEVELS), "rows": st.sampled_from(["common", "own"])},
    optional={
        "columns": st.sampled_from([["x", "z"], ["y", "arm"]]),
        "model": st.lists(st.sampled_from(MODELS[:2] * 6 + MODELS), max_size=2),
        "invented": st.lists(
            st.fixed_dictionaries({"asks": st.lists(st.sampled_from(WORDS), min_size=1, max_size=2)}), max_size=1
        ),
    },
).flatmap(
    lambda plan: st.sampled_from(
        [{}] * 8
        + [
            {"bootstrap": {}},
            {"shrinkage": {}},
            {"table": [{"columns": ["y"]}]},
            {"curve": [{"formula": "Surv(z, died) ~ 1"}]},
        ]
    ).map(plan.__or__)
)


def test_no_plan_gets_anything_but_one_matrix_without_trust(monkeypatch):
    """Whatever leaves is compared with n, Xᵀ1 and XᵀX as NumPy gives them, for one choice of rows."""

    @dataclass
    class Entry:
        table = section = "invented"
        kind, single = Invented, False

    monkeypatch.setattr(registry, "ANALYSES", [*registry.ANALYSES, Entry])
    table = patients(0).assign(w=lambda t: t.w[20:])
    known = {name: table[name] for name in table} | {f"arm{k}": table.arm == k for k in "abc"} | {"offset(z)": table.z}
    outcomes = {"sent": 0, "refused": 0}

    @settings(max_examples=300)
    @given(PLANS)
    def only_one_matrix_leaves(stated):
        Invented.runs, vectors = 0, []
        try:
            plan = Plan(question=plan_from(stated).question)
            site = PreparedData(LocalSource(Table([table])), plan, Policy(), site="site1")
            driver = new_driver(Outline(site.outline.question), [])
        except PlanError:
            return
        try:
            while driver.size:
                queries = driver.queries
                vectors.append(site.vector(driver, site.before_joining(), 1))
                assert len(vectors) == len(queries) == 1
                totals = driver.decode(vectors[0])
                assert len(vectors[0]) == queries[0].size + codec.count_bytes(len(totals.counts))
                assert len(totals.counts) <= 8 + 2 * len(site.outline.schema.columns)
                [[moments]] = totals.parts.values()
                columns = pd.DataFrame(
                    {name: np.prod([known[part] * 1.0 for part in name.split(":")], axis=0) for name in moments.columns}
                )
                choices = (
                    columns[rows].dropna()
                    for rows in (table.z > 0, table.z > 2, table.w > 0, (table.z > 2) & (table.w > 0))
                )
                assert any(len(rows) == moments.n and np.allclose(rows.cov(), moments.covariance()) for rows in choices)
                driver.advance(totals)
        except GramfedError:
            pass
        outcomes["sent" if vectors else "refused"] += 1

    only_one_matrix_leaves()
    assert min(outcomes.values()) > 30
