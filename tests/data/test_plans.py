"""Derived variables, subsets and R's formulas, from a plan to its result. NumPy's least squares gives the answers."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed_core.data.syntax import parse_expression
from gramfed_core.data.words import in_words
from gramfed_core.errors import DataError, PlanError
from gramfed_core.plan import parse_plan, plan_from, plan_text
from support.data import LEVELS, patients, pooled
from support.memory import Board, finish, sites_of
from support.reference import digits

SITES = [patients(site) for site in range(3)]
ALL = pooled(SITES)


def fit(formula, tables=SITES, subset=None, top=(), **plan):
    model = {"formula": formula} | ({"subset": subset} if subset else {})
    return gramfed.local(tables, {"levels": LEVELS, "model": [model], **plan, **dict(top)}).models["main"]


def check(model, y, *columns, rows=slice(None)):
    x = np.column_stack([np.ones(len(y)), *columns]).astype(float)[rows]
    assert model.n == len(x)
    assert digits(model.coef, np.linalg.lstsq(x, np.asarray(y, dtype=float)[rows])[0]) > 9


def with_gaps(table):
    return table.assign(x=table.x.mask(table.index % 7 == 0))


def test_derived_variables_build_on_each_other_in_any_order():
    derive = {"high": "ratio > 0.5", "ratio": "x / z", "band": "cut(z, c(1, 2, 3, 4))", "share": "w / 2"}
    plan = {"derive": derive, "columns": ["ratio", "band"], "model": [{"formula": "y ~ high + band"}]}
    plan["model"].append({"formula": "y ~ ratio", "weights": "share"})
    result = gramfed.local(SITES, plan)
    assert result.columns == ("ratio", "band(2,3]", "band(3,4]")
    assert digits(result.mean, [(ALL.x / ALL.z).mean(), ALL.z.between(2, 3).mean(), (ALL.z > 3).mean()]) > 12
    check(result.models["model1"], ALL.y, ALL.x / ALL.z > 0.5, ALL.z.between(2, 3), ALL.z > 3)
    assert digits(result.models["model2"].coef[::-1], np.polyfit(ALL.x / ALL.z, ALL.y, 1, w=np.sqrt(ALL.w))) > 9


def test_levels_set_the_order_of_a_derived_category():
    derive = {"size": "ifelse(z > 3, 'large', ifelse(z > 2, 'medium', 'small'))"}
    assert fit("y ~ size", derive=derive).terms[1:] == ("sizemedium", "sizesmall")
    model = fit("y ~ size", derive=derive, levels={"size": ["small", "medium", "large"]})
    assert model.terms[1:] == ("sizemedium", "sizelarge")
    check(model, ALL.y, ALL.z.between(2, 3), ALL.z > 3)
    with pytest.raises(DataError, match=r'column "size": the value is not among the plan\'s levels'):
        fit("y ~ size", derive=derive, levels={"size": ["small", "large"]})


def test_a_category_of_numbers_counts_as_those_numbers():
    tables = [table.assign(dose=10 * 2 ** (table.index % 3)) for table in SITES]
    model = fit("y ~ I(dose + 0) + I(dose >= 20)", tables, levels={"dose": [40, 10, 20]})
    check(model, ALL.y, pooled(tables).dose, pooled(tables).dose >= 20)


@pytest.mark.parametrize("rows", ["common", "own"])
def test_rows_that_an_expression_can_do_without_a_value_for_are_kept(rows):
    tables = list(map(with_gaps, SITES))
    x = pooled(tables).x
    check(fit("y ~ is.na(x) + ifelse(is.na(x), 0, x)", tables, rows=rows), ALL.y, x.isna(), x.fillna(0))
    check(fit("y ~ I(x > 1 | z > 2)", tables, rows=rows), ALL.y, (x > 1) | (ALL.z > 2), rows=x.notna() | (ALL.z > 2))
    check(fit("y ~ cut(z, 1:3)", tables, rows=rows), ALL.y, ALL.z > 2, rows=ALL.z <= 3)


def test_a_subset_at_the_top_applies_to_all_and_on_a_model_to_that_model_alone():
    tables = list(map(with_gaps, SITES))
    x = pooled(tables).x
    models = [
        {"formula": "y ~ z"},
        {"formula": "y ~ z + log(x)", "subset": "x > 0"},
        {"formula": "y ~ w", "subset": "visits > 0"},
    ]
    result = gramfed.local(tables, {"levels": LEVELS, "subset": "arm != 'a'", "model": models})
    common = (ALL.arm != "a") & x.notna()
    assert result.n == common.sum()
    check(result.models["model1"], ALL.y, ALL.z, rows=common)
    check(result.models["model2"], ALL.y, ALL.z, np.log(x.abs()), rows=common & (x > 0))
    check(result.models["model3"], ALL.y, ALL.w, rows=common & (ALL.visits > 0))


def test_a_gap_in_a_subsets_column_costs_no_other_model_a_row():
    models = [{"formula": "y ~ z"}, {"formula": "y ~ z", "subset": "x > 1"}]
    result = gramfed.local(list(map(with_gaps, SITES)), {"model": models})
    assert [model.n for model in result.models.values()] == [360, (pooled(list(map(with_gaps, SITES))).x > 1).sum()]


def test_the_bootstrap_leaves_a_subset_to_its_model():
    models = [{"formula": "y ~ z"}, {"formula": "y ~ z", "subset": "x > 1"}]
    result = gramfed.local(SITES, {"model": models, "bootstrap": {"groups": 20, "replicates": 50}})
    assert [result.n, *(model.n for model in result.models.values())] == [360, 360, (ALL.x > 1).sum()]
    assert list(result.bootstrap.coef_ci) == ["model1"]
    assert any('"model2" has no bootstrap intervals' in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("formula", "subset", "words"),
    [
        ("y ~ log(v)", None, 'line 3, column "v": the value is not positive'),
        ("y ~ log(v + 1)", None, 'line 5, column "v \\+ 1": the value is not positive'),
        ("y ~ I(v^0.5)", None, 'line 5, column "v": the value is negative'),
        ("y ~ ifelse(v >= 0, log(v), 0)", None, "line 3"),
        ("y ~ is.na(sqrt(v))", None, "line 5"),
        ("y ~ cut(log(v), c(0, 1, 9))", None, "line 3"),
        ("y ~ I(1/v)", None, "line 3.*divides by 0"),
        ("y ~ v", "log(v) > 0", "line 3"),
        ("y ~ log(v)", "v != 0", "line 5"),
    ],
)
def test_a_value_outside_a_domain_is_an_error_with_its_line(tmp_path, formula, subset, words):
    (tmp_path / "a.csv").write_text("y,v\n1,2\n2,0\n4,3\n3,-1\n7,5\n5,8\n")
    with pytest.raises(DataError, match=words):
        fit(formula, [tmp_path / "a.csv"], subset)


def test_an_ifelse_or_a_subset_keeps_a_row_from_a_log():
    logs, positive = np.log(ALL.x.abs()), ALL.x > 0
    check(fit("y ~ ifelse(x > 0, log(x), 0)"), ALL.y, logs.where(positive, 0))
    check(fit("y ~ v", subset="x > 0", derive={"v": "log(x)"}), ALL.y, logs, rows=positive)
    check(fit("y ~ log(x)", top={"subset": "x > 0"}), ALL.y, logs, rows=positive)
    check(fit("y ~ z", subset="log(x) > 0", top={"subset": "x > 0"}), ALL.y, ALL.z, rows=ALL.x > 1)


def test_a_dot_stands_for_the_columns(tmp_path):
    check(fit("y ~ .", columns=["x", "y", "z"]), ALL.y, ALL.x, ALL.z)
    tables = [table[["x", "arm", "y", "z", "ward"]] for table in SITES]
    in_a_study = finish(
        Board("abc", levels=LEVELS, model=[{"formula": "y ~ . - z"}]), sites_of("abc", tmp_path, tables.__getitem__)
    )[0]
    for model in (fit("y ~ . - z", tables), in_a_study.models["main"]):
        assert model.terms == ("(Intercept)", "x", "armb", "armc")
        check(model, ALL.y, ALL.x, ALL.arm == "b", ALL.arm == "c")


def twins(site):
    return with_gaps(patients(site)).rename(columns={"x": "t", "z": "T", "w": "Y"})


def test_names_that_differ_only_in_case_can_both_be_used(tmp_path):
    tables = [twins(site) for site in range(3)]
    both = pooled(tables)
    has_t = both.t.notna()
    check(fit("y ~ t + T", tables), both.y, both.t, both["T"], rows=has_t)
    check(fit("Y ~ y + I(t/T)", tables), both.Y, both.y, both.t / both["T"], rows=has_t)
    check(fit("y ~ t + log(T + 1)", tables), both.y, both.t, np.log(both["T"] + 1), rows=has_t)
    check(gramfed.Moments.of(both.loc[has_t, ["y", "t", "T"]]).ols("y ~ t + T"), both.y, both.t, both["T"], rows=has_t)
    check(fit("y ~ T", tables), both.y, both["T"])
    plan = {"rows": "own", "model": [{"formula": "y ~ T"}, {"formula": "y ~ T*t"}]}
    models = finish(Board("abc", **plan), sites_of("abc", tmp_path, twins, trust="members"))[0].models
    check(models["model1"], both.y, both["T"])
    check(models["model2"], both.y, both["T"], both.t, both.t * both["T"], rows=has_t)


def test_a_name_that_could_be_either_twin_is_refused():
    tables = [twins(site) for site in range(3)]
    with pytest.raises(DataError, match=r'columns = \["t", "T"\]'):
        fit("y ~ t + log(T)", tables)
    assert fit("y ~ t + log(T)", tables, columns=["t", "T"]).terms == ("(Intercept)", "t", "log(T)")
    with pytest.raises(DataError, match="more than one column"):
        gramfed.local(tables)
    with pytest.raises(DataError, match='has "X" beside a name that differs only in case'):
        fit("y ~ x + X")
    check(fit("y ~ z + Z^2"), ALL.y, ALL.z, ALL.z**2)


def stays(hours):
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(40), "D")
    days = np.arange(40) % 9 + hours / 24
    table = pd.DataFrame(
        {"start": start, "end": start + pd.to_timedelta(days * 24, "h").round("s"), "y": np.sin(np.arange(40))}
    )
    return table, days


def test_dates_subtract_to_days():
    table, days = stays(0)
    check(fit("y ~ as.numeric(end - start)", [table]), table.y, days)
    check(fit("y ~ I(end - start)", [table], subset="start >= '2024-01-11'"), table.y, days, rows=slice(10, None))
    check(fit("y ~ I(start - as.Date('2024-01-01'))", [table]), table.y, np.arange(40))


def test_a_time_of_day_never_turns_days_into_seconds_unseen():
    table, days = stays(6)
    for formula in ("y ~ I(end - start)", "y ~ I(end > start)", "y ~ I(end - as.Date('2024-01-01'))"):
        with pytest.raises(DataError, match=r'end = "days" under \[dates\]'):
            fit(formula, [table])
    check(fit("y ~ I(end - start)", [table], dates={"end": "days"}), table.y, days)
    check(fit("y ~ I(end - start)", [table], dates={"end": "seconds", "start": "seconds"}), table.y, days * 86400)
    check(fit("y ~ difftime(end, start, units = 'hours')", [table]), table.y, days * 24)
    check(fit("y ~ difftime(end, start)", [table], dates={"end": "seconds"}), table.y, days)
    check(fit("y ~ I(as.Date(end) - start)", [table]), table.y, np.floor(days))


def test_it_works_on_dask():
    frames = pytest.importorskip("dask.dataframe")
    tables = [frames.from_pandas(with_gaps(table), npartitions=3) for table in SITES]
    formula = "y ~ filled + band + ns(z, knots = 2, Boundary.knots = c(1, 4))"
    derive = {"filled": "ifelse(is.na(x), 0, x)", "band": "cut(w, c(0, 1, 2))"}
    found, expected = (
        fit(formula, each, "arm != 'c'", derive=derive) for each in (tables, list(map(with_gaps, SITES)))
    )
    assert found.n == expected.n == (ALL.arm != "c").sum() and digits(found.coef, expected.coef) > 10


def test_the_spline_model_of_the_heart_data_agrees_with_r(shared, tmp_path):
    paper = json.loads((shared / "heart" / "paper.json").read_text())
    [expected] = paper["models"]
    names = ["cleveland", "hungarian", "switzerland", "va"]  # no row of the third has a cholesterol
    sites = sites_of(names, tmp_path, lambda i: shared / "heart" / f"{names[i]}.csv", trust="members")
    model = finish(Board(names, **tomllib.loads(paper["plan"] + expected["plan"])), sites)[0].models["spline"]
    assert (model.n, list(model.terms)) == (expected["n"], expected["terms"])
    assert min(digits(model.coef, expected["coef"]), digits(model.se, expected["se"])) >= expected["digits"]


def test_the_text_that_sites_approve_has_the_new_keys_only_if_they_are_used():
    plan = plan_from(
        {"subset": "a > 1", "derive": {"odd name": 'g == "x"'}, "model": [{"formula": "y ~ a", "subset": "b < 2"}]}
    )
    assert parse_plan(plan_text(plan)) == plan
    plain = plan_text(plan_from({"model": [{"formula": "y ~ a"}]}))
    assert "subset" not in plain and "derive" not in plain


@pytest.mark.parametrize(
    ("formula", "plan", "words"),
    [
        ("y ~ scale(x)", {}, r'"scale" is not a function .* I\(\(age - 60\)/10\)\.$'),
        ("y ~ bs(x, 3)", {}, r'"bs" is not a function .* ns\(\)'),
        ("y ~ poly(x, 2)", {}, r"poly\(x, 2, raw = TRUE\)"),
        ("y ~ ns(x, df = 3)", {}, "Boundary.knots"),
        ("y ~ ns(x, knots = 9, Boundary.knots = c(0, 4))", {}, "between them"),
        ("y ~ cut(x, 3)", {}, "breaks written out"),
        ("y ~ cut(x, c(0, z))", {}, "cannot depend on the data"),
        ("y ~ log(x, bse = 2)", {}, 'does not support the argument "bse"'),
        ("y ~ x + I(2)", {}, "reads no column"),
        ("y ~ x/10", {}, r"I\(a/10\)"),
        ("y ~ log(x)^2", {}, r"I\(log\(x\)\^2\)"),
        ("y ~ x:offset(z)", {}, "can only be added"),
        ("y ~ I(place == 'p1')", {}, r'\[levels\]: place = \["p1", '),
        ("y ~ I(arm == 'd')", {}, r'"d" is not a level of "arm" \(a, b, c\)'),
        ("y ~ I(arm + 1)", {}, "is a category"),
        ("y ~ I(x == NA)", {}, r"is\.na"),
        ("y ~ I(1 < x < 2)", {}, "cannot be chained"),
        ("y ~ I(x > 1 && z > 1)", {}, "Write &"),
        ("y ~ as.numeric(k)", {"levels": {"k": [2, 4]}}, r"as\.character"),
        ("y ~ a", {"derive": {"a": "b + 1", "b": "a * 2"}}, '"a" is defined by itself'),
        ("y ~ x", {"derive": {"a": "sum(x)"}}, r'\[derive\]: "a" = "sum\(x\)": "sum" is not a function'),
        ("y ~ x", {"derive": {"a": "arm == 'd'"}}, r'\[derive\] "a": "d" is not a level'),
        ("y ~ x", {"subset": "x = 1"}, "To compare, write =="),
        ("y ~ x", {"subset": "x + 1"}, "must be a condition"),
        ("y ~ a", {"derive": {"a": "x/2"}, "column": {"a": {"missing": ["0"]}}}, "ifelse"),
        ("y ~ v12", {"derive": {"v0": "x"} | {f"v{i + 1}": f"v{i} * v{i}" for i in range(12)}}, "2,000 parts"),
        ("y ~ v99", {"derive": {"v0": "x"} | {f"v{i + 1}": f"v{i}" for i in range(99)}}, "20 deep"),
        ("y ~ I(" + "-" * 9000 + "x)", {}, "100 deep"),
        ("y ~ " + "*".join("bcdefghijk") + "*a" * 9000, {}, "1,000,000 steps"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_not_supported_says_so(formula, plan, words):
    with pytest.raises(PlanError, match=words):
        fit(formula, **plan)


def test_a_site_may_have_no_row_in_a_subset(tmp_path):
    plan = {"levels": {"place": ["p0", "p1", "p2"]}, "model": [{"formula": "y ~ x", "subset": "place != 'p1'"}]}
    model = finish(Board("abc", **plan), sites_of("abc", tmp_path, patients))[0].models["main"]
    check(model, ALL.y, ALL.x, rows=ALL.place != "p1")
    assert model.subset == "place != 'p1'" and "where place != 'p1'" in model.methods()


def test_stored_sums_keep_twins_and_derived_variables_apart(tmp_path):
    def save(folder, site, expression):
        plan = {"columns": ["y", "T", "t", "v"], "derive": {"v": expression}, "column": {"y": {}, "Y": {}}}
        gramfed.local([twins(site)], plan).save(folder)
        return folder

    folders = [save("a", 0, "cut(Y, c(0, 1, 2))"), save("b", 1, "cut(Y,c(0,1,2))")]
    both = pooled([twins(0), twins(1)])
    check(gramfed.analyze(folders, "y ~ .").models["main"], both.y, both["T"], both.t, both.Y > 1, rows=both.t.notna())
    with pytest.raises(DataError, match='derive "v" differently'):
        gramfed.analyze(["a", save("c", 2, "cut(2*Y - 1, c(0, 1, 2))")])


def test_a_derived_variable_is_no_cluster():
    with pytest.raises(PlanError, match='"k" is derived'):
        gramfed.local(SITES, {"derive": {"k": "unit + 1"}, "model": [{"formula": "y ~ x", "cluster": "k"}]})


def test_a_term_repeated_9000_times_is_that_term():
    assert fit("y ~ x" + "*z" * 9000).terms == ("(Intercept)", "x", "z", "x:z")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("weight / (height/100)^2", "weight divided by (height divided by 100) to the power 2"),
        (
            "ifelse(no = 0, yes = log(x + 1), is.na(z) | z > 1)",
            "the log of (x plus 1) if z is missing or z is above 1, else 0",
        ),
        ("cut(age, c(0, 50), right = FALSE)", "age in bands with the limits 0, 50 (right FALSE)"),
    ],
)
def test_an_expression_is_put_in_words(text, words):
    assert in_words(parse_expression(text)) == words
