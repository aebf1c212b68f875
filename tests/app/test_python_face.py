"""What the exported functions accept, and that they refuse the rest with a GramfedError."""

import gc
import inspect
import itertools
import pickle
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import gramfed
from gramfed.operations.reading import READING
from support.data import ROOT, numbers, patients, pooled, write_sites

ROWS = np.random.default_rng(1).normal(size=(30, 2))
SAMPLE = ROOT / "tests" / "samples" / "1"
WRONG = [
    None,
    -7,
    2.5,
    float("nan"),
    "",
    "nothing",
    "a\0b",
    b"bytes",
    [],
    [None, 3],
    [[1, 2], [3]],
    {"a": None},
    {1: {2: 3}},
    {3, 4},
    object(),
    len,
    np.zeros((2, 2, 2)),
    np.zeros((0, 0)),
    np.array(["a", "b"]),
    pd.DataFrame({"a": ["x", None]}),
    pd.Series([None] * 30, dtype="Int64"),
    pl.LazyFrame({"a": [1]}),
    pd.Series([[1]] * 30),
    Path("absent"),
]


def calls():
    """Each exported callable, with sound arguments for those of its parameters that need any."""
    moments = gramfed.Moments.of(ROWS)
    table = {"a": ROWS[:, 0], "b": ROWS[:, 1]}
    reading = dict.fromkeys(READING)
    result = gramfed.load(SAMPLE / "finished")
    model = result.models["main"]
    return {
        "Result.tidy": (result.tidy, {}),
        "Result.frame": (result.frame, {}),
        "Result.save": (result.save, {"folder": "saved"}),
        "Model.tidy": (model.tidy, {}),
        "Model.frame": (model.frame, {}),
        "Model.wald": (model.wald, {"hypotheses": "x"}),
        "Model.contrast": (model.contrast, {"weights": "x"}),
        "Model.anova": (model.anova, {}),
        "Model.lrtest": (model.lrtest, {"other": model}),
        "Model.predict": (model.predict, {"data": {"x": [1], "arm": ["a"]}}),
        "cov": (gramfed.cov, {"X": ROWS}),
        "bariance": (gramfed.bariance, {"x": ROWS[:, 0]}),
        "score_covariance": (gramfed.score_covariance, {"scores": ROWS}),
        "within_covariance": (gramfed.within_covariance, {"X": ROWS, "units": np.arange(30) // 3}),
        "bootstrap": (gramfed.bootstrap, {"X": ROWS, "replicates": 20}),
        "Moments": (gramfed.Moments.of, {"X": ROWS}),
        "Moments.load": (gramfed.Moments.load, {"path": SAMPLE / "saved.moments"}),
        "Moments.save": (moments.save, {"path": "saved"}),
        "Moments.ols": (moments.ols, {"formula": "x1 ~ x2"}),
        "Moments.mean": (moments.mean, {}),
        "Accumulator": (gramfed.Accumulator, {}),
        "Accumulator.update": (gramfed.Accumulator().update, {"rows": ROWS}),
        "load": (gramfed.load, {"folder": SAMPLE / "finished"}),
        "analyze": (gramfed.analyze, {"folders": [SAMPLE / "finished"]}),
        "local": (gramfed.local, {"data": [table]} | reading),
        # The invitation is absent, so that no call gets as far as the network.
        "contribute": (gramfed.contribute, {"data": table, "invite": "absent.invite"} | reading),
        "connect": (gramfed.connect, {"invite": "absent.invite"}),
    }


def test_the_trial_leaves_out_no_exported_function():
    assert set(gramfed.__all__) - set(calls()) == {"GramfedError", "WaitingError", "Model", "Result"}


@pytest.mark.parametrize("name", calls())
def test_any_wrong_argument_is_a_gramfed_error(name):
    function, sound = calls()[name]
    parameters = [key for key in inspect.signature(function).parameters if key != "reading"]
    escaped = []
    for key, value in itertools.product(dict.fromkeys([*parameters, *sound, "mistyped"]), WRONG):
        try:
            function(**sound | {key: value})
        except gramfed.GramfedError:
            pass
        except Exception as error:
            escaped.append((key, value, error))
    assert escaped == []


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gramfed.local([ROWS], decimals="comma"), r'local\(\): there is no argument "decimals".*"decimal"\?'),
        (lambda: gramfed.local([ROWS], plans={}), 'Did you mean "plan"'),
        (lambda: gramfed.contribute(ROWS, "a.invite", hoem="x"), 'Did you mean "home"'),
        (lambda: gramfed.cov(ROWS, precison="exact"), 'Did you mean "precision"'),
        (lambda: gramfed.cov(ROWS, ddof=0), "It takes X, precision, kernel"),
        (lambda: gramfed.cov(ROWS, precision="exakt"), 'auto, exact, fast, not "exakt". Did you mean "exact"'),
        (lambda: gramfed.cov(ROWS, kernel="gemm"), "syrk, rxtx"),
        (lambda: gramfed.Accumulator(kernel="rxtx"), 'needs precision="fast"'),
        (lambda: gramfed.cov(), "missing a required argument: 'X'"),
        (lambda: gramfed.cov(ROWS, "exact"), "too many positional"),
        (lambda: gramfed.bootstrap(ROWS, replicates=1e3), "replicates must be a whole number, not 1000.0"),
        (lambda: gramfed.load(3), "folder must be a path, not 3"),
        (lambda: gramfed.analyze(3), "folders must be a list or a path, not 3"),
        (lambda: gramfed.Moments(ROWS), r"Moments\(\): missing"),
        (lambda: gramfed.Model(), r"Model\(\): missing"),
        (lambda: gramfed.Result(3), r"Result\(\): too many"),
    ],
)
def test_the_error_names_the_argument_and_is_still_pythons_own(call, words):
    with pytest.raises(gramfed.GramfedError, match=words) as caught:
        call()
    assert isinstance(caught.value, TypeError) and isinstance(caught.value, ValueError)


def test_wrong_arguments_to_a_real_study(lab, tmp_path):
    lab.coordinator('sites = ["a", "b", "c"]\ncolumns = ["v0", "v1"]\n')
    for key in ("home", "out", "policy", "address", "fingerprint", "decimal"):
        with pytest.raises(gramfed.GramfedError, match=f"{key} must be .*, not 7"):
            gramfed.contribute(numbers(0), "study/invitations/a.invite", wait=False, **{key: 7})


def test_a_bug_is_not_blamed_on_the_caller(monkeypatch):
    monkeypatch.setattr("gramfed.notebook.matrices.fast_covariance", None)
    with pytest.raises(TypeError) as caught:
        gramfed.cov(ROWS, precision="fast")
    assert not isinstance(caught.value, gramfed.GramfedError)


def test_the_functions_can_still_be_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(gramfed.cov)) is gramfed.cov


def test_the_version_is_the_projects():
    assert gramfed.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


LAZY = {
    "LazyFrame": lambda table: pl.from_pandas(table).lazy(),
    "dataset": lambda table: pyarrow.dataset.dataset(pa.table(table)),
    "scanner": lambda table: pyarrow.dataset.dataset(pa.table(table)).scanner(),
    "reader": lambda table: pa.table(table).to_reader(7),
}


@pytest.mark.parametrize("lazy", LAZY.values(), ids=LAZY)
def test_lazy_tables(lazy):
    first, second = numbers(0), numbers(1)
    result = gramfed.local([lazy(first), lazy(second)])
    assert (result.columns, len(result.sites)) == (("v0", "v1", "v2"), 2)
    assert np.allclose(result.covariance, pooled([first, second]).cov())
    assert np.allclose(gramfed.local(lazy(first)).covariance, first.cov())
    assert np.allclose(gramfed.cov(lazy(first), precision="exact"), first.cov())
    assert gramfed.Moments.of(lazy(first)) == gramfed.Moments.of(first)
    intervals = [gramfed.bootstrap(data, replicates=20).covariance_ci for data in (lazy(first), first)]
    assert np.array_equal(*intervals)
    with pytest.raises(gramfed.GramfedError, match="count twice"):
        gramfed.local([lazy(first)] * 2)


@pytest.mark.parametrize(
    ("data", "sites"),
    [
        (lambda _: [["a.csv", "b.csv"], "c.csv"], ("site1", "c")),
        (lambda _: [["a.csv", "b.csv"], ["c.csv"]], ("site1", "site2")),
        (lambda t: [(t["a"], "b.csv"), t["c"].to_records(index=False)], ("site1", "site2")),
        (lambda _: {"north": ["a.csv", "b.csv"], "south": ["c.csv"]}, ("north", "south")),
        (lambda t: {"St Mary's": [t["a"], t["b"]], 2: t["c"].to_dict("list")}, ("St Mary's", "2")),
    ],
)
def test_a_site_may_have_a_name_and_several_files(data, sites, tmp_path):
    tables = write_sites(tmp_path, "abc")
    result = gramfed.local(data(tables), {"model": [{"formula": "v0 ~ v1", "effects": "fixed", "unit": "@site"}]})
    assert result.sites == sites
    within = pooled([part - part.mean() for part in (pooled([tables["a"], tables["b"]]), tables["c"])])
    assert result.models["main"].coef[0] == pytest.approx(within.v0 @ within.v1 / (within.v1 @ within.v1))


def test_files_from_a_generator_and_what_is_no_site(tmp_path):
    write_sites(tmp_path, "abc")
    assert sorted(gramfed.local(tmp_path.glob("*.csv")).sites) == ["a", "b", "c"]
    for data, words in [
        (pl.LazyFrame({"a": [1]}).select("b"), "LazyFrame cannot be read"),
        (["a.csv", None], "Item 2"),
        (["a.csv", "a.csv"], "count twice"),
        ({"x": ["a.csv", "b.csv"], "y": "a.csv"}, "count twice"),
        ({"x": ["a.csv"], "y": ["typo.csv"]}, "typo.csv cannot be read"),
        ({1: "a.csv", "1": "b.csv"}, "name of its own"),
    ]:
        with pytest.raises(gramfed.GramfedError, match=words):
            gramfed.local(data)
    with pytest.raises(gramfed.GramfedError, match="one site's data"):
        gramfed.contribute({"x": "a.csv", "y": "b.csv"}, "absent.invite")


@pytest.mark.parametrize(
    "table", [{"a": [1, 2, 6], "b": [3, 4, 2]}, {"a": ["1", "2", "6"], "b": ["3", "4", "2"]}, [[1, 3], [2, 4], [6, 2]]]
)
def test_a_dictionary_of_columns_or_a_list_of_rows_is_one_table(table):
    result = gramfed.local(table)
    assert (result.sites, result.mean.tolist()) == (("site1",), [3, 3])


TEXT = '[levels]\nward = [0, 1, 2]\n[[model]]\nformula = "y ~ x + ward"\n'
MODEL = {"formula": "y ~ x + ward"}


@pytest.mark.parametrize(
    "plan",
    [
        TEXT,
        {"levels": {"ward": np.arange(3)}, "model": [MODEL]},
        {"levels": {"ward": list(np.arange(3, dtype=np.int8))}, "model": (MODEL,)},
        {"levels": {"ward": range(3)}, "model": MODEL},
        {"levels": {"ward": pd.Index([0, 1, 2]), "x": None}, "model": [MODEL | {"weights": None, "cluster": None}]},
        {"levels": {"ward": pl.Series([0, 1, 2])}, "model": [MODEL], "bootstrap": None, "columns": None},
    ],
)
def test_forms_of_a_plan(plan, tmp_path):
    table = patients(0).assign(ward=np.arange(120) % 3)
    (tmp_path / "a=1.toml").write_text(TEXT)
    assert gramfed.local(table, plan).plan == gramfed.local(table, "a=1.toml").plan


def test_what_is_no_plan():
    loop = {}
    loop["levels"] = loop
    for plan, words in [
        ("y ~ x", "This is a formula"),
        ("k=3.toml", "k=3.toml: No such file"),
        ("C:/PROGRA~1/plan", "No such file"),
        ("[levels\n", "not valid TOML"),
        (loop, "nested too deeply"),
        ({"levels": {"arm": {"a", "b"}}}, "must be a list"),
    ]:
        with pytest.raises(gramfed.GramfedError, match=words):
            gramfed.local(patients(0), plan)


@pytest.mark.parametrize("threshold", [0, 700])
def test_a_run_leaves_the_garbage_collector_as_it_was(threshold):
    usual = gc.get_threshold()
    gc.set_threshold(threshold)
    try:
        with pytest.raises(gramfed.GramfedError):
            gramfed.local([np.eye(3)], {"columns": ["absent"]})
        assert gc.get_threshold() == (threshold, *usual[1:])
    finally:
        gc.set_threshold(*usual)
