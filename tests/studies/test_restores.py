"""A coordinator that is restored from a backup ends its study, though the sites have finished with it."""

import shutil

import pytest

import gramfed
from support.data import patients, write_sites
from support.threads import all_contribute, toml

MODEL = [{"formula": "y ~ x", "errors": "hc1"}]


def restore():
    shutil.move("study", "lost")
    shutil.copytree("backup", "study")


@pytest.mark.slow
@pytest.mark.parametrize(("before_backup", "dropouts"), [("", 0), ("abcdab", 0), ("ab", 1)])
def test_one_visit_from_each_finished_site_rebuilds_the_log(lab, cli, before_backup, dropouts):
    sites = list(write_sites(lab.folder, "abcd", patients))
    coordinator = lab.coordinator(toml(MODEL, sites=sites, dropouts=dropouts))
    for site in before_backup:
        cli(*lab.client_arguments(site, "--no-wait", "--trust-members"), status=75)
    coordinator.stop()
    shutil.copytree("study", "backup")
    coordinator = lab.start("coordinator")
    all_contribute(lab, {site: f"{site}.csv" for site in sites}, trust="members")
    coordinator.ends()
    restore()
    coordinator = lab.start("coordinator").says("is listening")
    for site in sites:
        assert "sent again" in cli(*lab.client_arguments(site)).err
        if site == "a":
            coordinator.says("a finished this study earlier")
            assert cli("status", "--json").json["finished_earlier"] == ["a"]
    assert "Every site has the outcome" in coordinator.ends().err
    assert (lab.folder / "study/result.json").read_bytes() == (lab.folder / "lost/result.json").read_bytes()
    cli("verify")


@pytest.mark.slow
@pytest.mark.parametrize("gives_up", [False, True])
def test_restored_from_before_the_sites_fetched_the_result(lab, cli, gives_up):
    write_sites(lab.folder, "abc")
    coordinator = lab.coordinator(toml(sites=list("abc")))
    for site in "abca":
        cli(*lab.client_arguments(site, "--no-wait"), status=75)
    cli(*lab.client_arguments("b"))
    coordinator.says("report.html").stop()
    shutil.copytree("study", "backup")
    coordinator = lab.start("coordinator")
    all_contribute(lab, {site: f"{site}.csv" for site in "ac"})
    coordinator.ends()
    restore()
    coordinator = lab.start("coordinator").says("Waiting for a, c to fetch")
    if gives_up:
        assert "close --give-up" in cli("status").out
        cli("close", "--give-up")
    else:
        all_contribute(lab, {site: f"{site}.csv" for site in "ac"})
    assert ("Not told the outcome: a, c" in coordinator.ends().err) == gives_up


@pytest.mark.slow
def test_by_files_one_request_from_each_finished_site_rebuilds_the_log(lab, cli):
    write_sites(lab.folder, "abc", patients)
    lab.coordinator(toml(MODEL, sites=list("abc"))).stop()
    requests = [f"study/replies/{site}.request" for site in "abc"]
    for turn in range(4):
        for site in "abc":
            cli(
                *lab.client_arguments(site, "--offline", "study/replies", "--trust-members"),
                status=0 if turn == 3 else 75,
            )
        cli("exchange", *requests)
        if turn == 0:
            shutil.copytree("study", "backup")
    restore()
    for site in "abc":
        assert f"send it {site}.request" in cli(*lab.client_arguments(site, "--offline", "study/replies")).err
    assert "all its messages were taken in again" in cli("exchange", *requests).err
    assert gramfed.load("study").models["main"].se.tolist() == gramfed.load("lost").models["main"].se.tolist()
