"""On a real Dask cluster of two worker processes."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

import gramfed
from gramfed import GramfedError, Moments
from gramfed.operations.sources import open_rows
from gramfed_client.site_data import SiteData
from gramfed_client.sources import ReadOptions
from gramfed_core.data.design import Catalogue
from gramfed_core.data.schema import Schema
from gramfed_core.engine.evaluation import Evaluator
from gramfed_core.engine.query import AtRandom, Query
from gramfed_core.engine.transform import Columns
from support.answers import ROWS
from support.data import LEVELS, numbers, patients, pooled, write_sites
from support.reference import digits, exact_covariance
from support.threads import all_contribute, contribute, toml

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster, Client(cluster):
        yield cluster


def test_partitions_return_moments_and_never_rows(cluster):
    lazy = da.random.default_rng(0).normal(1e6, 1, (400_000, 4), chunks=(50_000, 2)).rechunk({1: -1})
    with get_task_stream() as stream:
        found = gramfed.cov(lazy)
    assert len({task["worker"] for task in stream.data}) == 2
    assert max(task["nbytes"] for task in stream.data) <= lazy.nbytes / 8
    np.testing.assert_allclose(found, np.cov(lazy.compute().T), rtol=0, atol=1e-13)


def test_frames_with_weights_and_empty_partitions(cluster):
    table = numbers(0, 400)
    frame = dd.from_pandas(table, npartitions=4)
    late = frame.map_partitions(lambda part: part.loc[150:])
    np.testing.assert_array_equal(Moments.of(late).covariance(), exact_covariance(table[150:].to_numpy()))
    assert Moments.of(frame, frame.v0**2) == Moments.of(table, table.v0**2)
    assert gramfed.local(late).moments == Moments.of(table[150:])


def test_models_of_several_rounds_split(cluster):
    tables = [patients(0), patients(1)]
    frames = [dd.from_pandas(table, npartitions=3) for table in tables]
    models = [{"formula": "y ~ x + arm", "effects": "fixed", "unit": "@site", "errors": "hc1"}]
    plan = {"levels": LEVELS, "model": [*models, {"formula": "died ~ x", "family": "binomial", "cluster": "@site"}]}
    for split, whole in zip(*(gramfed.local(data, plan).models.values() for data in (frames, tables)), strict=True):
        assert digits(split.se, whole.se) >= (9 if split.iterations else 11)  # each partition has its own start
    with pytest.raises(GramfedError, match="given twice"):
        gramfed.local([frames[0], frames[0]])


def scattered(table):
    """Each unit's rows lie in several partitions, one partition is empty, and some rows have no cluster."""
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    table = table.assign(firm="f" + table.firm.astype(str), home=(table.firm // 4).where(table.index % 17 > 0))
    return table, dd.from_pandas(table, npartitions=5).map_partitions(lambda part: part.loc[len(table) // 5 :])


def test_units_and_clusters_cross_partitions(cluster):
    table, frame = scattered(ROWS)
    models = [
        {"formula": "y ~ x + z", "effects": "fixed", "unit": "firm", "cluster": "home"},
        {"formula": "y ~ x", "effects": "random", "unit": "firm"},
        {"formula": "y ~ x", "effects": "fixed", "unit": "firm", "time": "year", "errors": "hc3"},
    ]
    plan = {"rows": "own", "levels": {"year": list(range(2001, 2007))}, "model": models}
    split, whole = (gramfed.local(data, plan).models for data in (frame, table[len(table) // 5 :]))
    for name, model in whole.items():
        assert (split[name].units, split[name].clusters) == (model.units, model.clusters)
        assert min(digits(split[name].se, model.se), digits(split[name].coef, model.coef)) >= 11


def test_a_label_spelt_in_two_ways_is_found_across_partitions(cluster):
    frame = dd.from_pandas(ROWS.assign(firm=np.where(ROWS.index < 180, "ab", "AB")), npartitions=2)
    with pytest.raises(GramfedError, match="may be one group or two"):
        gramfed.local(frame, {"model": {"formula": "y ~ x", "cluster": "firm"}})


@pytest.mark.parametrize("by", ["", "firm"])
def test_the_bootstrap_deals_across_partitions(cluster, by):
    frame = dd.from_pandas(ROWS.sample(frac=1, random_state=0).reset_index(drop=True), npartitions=7)
    firm = Columns((Catalogue({}).number("firm", "firm"),))
    rows = Evaluator(
        SiteData(
            open_rows([frame], ReadOptions(), None, remote=True), Schema(("firm",), labels=("firm",)), watched=True
        ),
        "exact",
    )
    [totals], _ = rows.totals([Query(firm, AtRandom(60, 1, by))])
    assert [part.n for part in totals.parts] == [6] * 60
    assert all(part.covariance() == 0 for part in totals.parts) == bool(by)


def test_a_rehearsal_under_trust_counts_units_across_partitions(cluster, tmp_path):
    table = ROWS.assign(dose=ROWS.firm % 5 + (ROWS.firm <= 3) * ROWS.year % 2).sort_values(["year", "firm"])
    frame = dd.from_pandas(table.reset_index(drop=True), npartitions=6)
    (tmp_path / "policy.toml").write_text("min_sites = 1")
    plan = {"model": {"formula": "y ~ dose", "effects": "fixed", "unit": "firm"}}
    assert gramfed.local(frame, plan, policy=tmp_path / "policy.toml", trust="members").models["main"].units == 60


def test_a_site_in_a_cluster_takes_part_and_its_policy_holds(cluster, lab):
    files = write_sites(lab.folder, ["a1", "a2", "a3", "b", "c"])
    coordinator = lab.coordinator(toml(sites=list("abc")))
    for column, rule in (
        (np.arange(63) == 40, "min_count"),
        (np.where(np.arange(63) == 40, 1e4, np.arange(63)), "max_leverage"),
    ):
        with pytest.raises(GramfedError, match=rule):
            contribute(lab, "b", dd.from_pandas(files["b"].assign(v2=column * 1.0), npartitions=4))
    data = [f"--data=a{k}.csv" for k in (2, 3)]
    client = lab.client("a", "--data", "a1.csv", *data, "--scheduler", cluster.scheduler_address)
    result = all_contribute(lab, {"b": dd.from_pandas(files["b"], npartitions=4), "c": files["c"]})[0]
    assert result.moments == Moments.of(pooled(files))
    client.ends()
    coordinator.ends()
