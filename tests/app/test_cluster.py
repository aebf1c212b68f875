"""On a real Dask cluster of two worker processes."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

import gramfed
from gramfed import GramfedError, Moments
from support.data import LEVELS, numbers, patients, pooled, write_sites
from support.reference import digits, exact_covariance
from support.threads import all_contribute, contribute, toml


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


def test_models_of_several_rounds_split_and_others_are_refused_by_name(cluster):
    tables = [patients(0), patients(1)]
    frames = [dd.from_pandas(table, npartitions=3) for table in tables]
    models = [{"formula": "y ~ x + arm", "effects": "fixed", "unit": "@site", "errors": "hc1"}]
    plan = {"levels": LEVELS, "model": [*models, {"formula": "died ~ x", "family": "binomial", "cluster": "@site"}]}
    for split, whole in zip(*(gramfed.local(data, plan).models.values() for data in (frames, tables)), strict=True):
        assert digits(split.se, whole.se) >= 11
    with pytest.raises(GramfedError, match="given twice"):
        gramfed.local([frames[0], frames[0]])
    with pytest.raises(GramfedError, match="the bootstrap cannot be split"):
        gramfed.local(frames, {"bootstrap": {}})
    with pytest.raises(GramfedError, match='clustered errors by "ward" cannot be split'):
        gramfed.local(frames, {"model": [{"formula": "y ~ x", "cluster": "ward"}]})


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
