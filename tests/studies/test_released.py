"""Parties of different protocols stop and name both releases. `make check-release` runs these with each of 0.1.0."""

import os

import numpy as np
import pytest

import gramfed
from gramfed_core.protocol.versions import PROTOCOL, RELEASE
from support.data import pooled, write_sites
from support.threads import toml

RELEASED = os.environ.get("GRAMFED_RELEASED_PYTHON")
OLD = {"interpreter": (RELEASED, "-I")}  # -I, or PYTHONPATH could put today's code in its place
LATER = {"prelude": f"from gramfed_core.protocol import versions as v; v.PROTOCOL, v.RELEASE = {PROTOCOL + 1}, '9.9'"}
released = [pytest.mark.slow, pytest.mark.skipif(not RELEASED, reason="`make check-release` runs these")]
others = pytest.mark.parametrize(
    ("other", "name"), [pytest.param(OLD, "0.1.0", marks=released), (LATER, "9.9")], ids=["earlier", "later"]
)
with_0_1_0 = pytest.mark.parametrize("old", [pytest.param(OLD, marks=released)], ids=["0.1.0"])
ABC = toml(sites=list("abc"))


def flags_of(lab, kind, other):
    if kind == "study":
        return []
    if other is OLD and "--consortium" not in lab.start("coordinator", "--help", **OLD).ends().out:
        pytest.skip("That release has no consortia.")
    return ["--consortium"]


@others
@pytest.mark.parametrize("kind", ["study", pytest.param("consortium", marks=pytest.mark.slow)])
@pytest.mark.parametrize("differs", ["site", "coordinator"])
def test_over_the_network(lab, other, name, kind, differs):
    write_sites(lab.folder, "a")
    at_site, at_coordinator = (other, {}) if differs == "site" else ({}, other)
    lab.coordinator(ABC, *flags_of(lab, kind, other), **at_coordinator)
    said = lab.client("a", **at_site).ends(1, 30).err
    assert f"{differs} runs gramfed {name} " in said and f"runs gramfed {RELEASE} " in said
    assert (
        "Upgrade gramfed at the " + ({"site", "coordinator"} - {differs} if other is LATER else {differs}).pop() in said
    )
    assert "used-" not in lab.invitation("a").read_text()
    if kind == "study":
        assert '"joined": []' in lab.start("status", "--json", **at_coordinator).ends().out.replace('":[', '": [')


@others
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["study", "consortium"])
@pytest.mark.parametrize("differs", ["site", "coordinator"])
def test_by_files(lab, other, name, kind, differs):
    write_sites(lab.folder, "a")
    at_site, at_coordinator = (other, {}) if differs == "site" else ({}, other)
    lab.coordinator(ABC, *flags_of(lab, kind, other), **at_coordinator).stop()
    lab.client("a", "--offline", "mail", **at_site).ends(75)
    said = lab.start("exchange", "mail/a.request", **at_coordinator).ends(1).err
    if at_coordinator is OLD:  # its words are fixed, and name no release
        assert "from a newer gramfed" in said and "Upgrade gramfed" in said
    else:
        assert f"gramfed {name}" in said and f"gramfed {RELEASE}" in said
    assert "used-" not in lab.invitation("a").read_text()


@with_0_1_0
def test_a_study_under_way_starts_again_once_all_have_upgraded(lab, cli, old):
    tables = write_sites(lab.folder, "abc")
    coordinator = lab.coordinator(ABC, **old)
    for site in "abca":  # c and a have sent their sums
        lab.client(site, "--no-wait", **old).ends(75)
    assert "coordinator runs gramfed 0.1.0" in lab.client("a").ends(1).err
    assert "under way in gramfed 0.1.0" in cli("exchange", status=1).err
    lab.client("a", "--no-wait", **old).ends(75)  # so the site could still go back
    coordinator.stop()
    coordinator = lab.start("coordinator").says("is listening")
    pooled([tables["c"], tables["b"][:1]]).to_csv("more.csv", index=False)
    refused = cli(*lab.client_arguments("c", "--data", "more.csv"), status=1).err
    assert "starts again" in refused and "--new-rows" in refused
    for site, process in {**{site: lab.client(site) for site in "abc"}, "": coordinator}.items():
        assert ("starts again" in process.ends().err) == (site != "c")
    np.testing.assert_allclose(gramfed.load("a.out").covariance, pooled(tables).cov(), rtol=1e-12)
    assert "Verified" in cli("verify").out
    for command in (["status"], ["verify"], ["ledger", "--home", "a.home"]):
        assert "has format 2, from a newer gramfed" in lab.start(*command, **old).ends(1).err


@with_0_1_0
def test_a_finished_study_with_a_dropout_still_opens(lab, cli, old):
    write_sites(lab.folder, "abcd")
    coordinator = lab.coordinator(toml(sites=list("abcd"), dropouts=1), **old)
    for site in "abcd":
        lab.client(site, "--no-wait", **old).ends(75)
    clients = [lab.client(site, **old) for site in "abc"]
    coordinator.says("Waiting for d to submit")
    lab.start("close", "--give-up", **old).ends()
    for process in (*clients, coordinator):
        process.ends()
    assert "not recomputed" in cli("verify").out
    assert cli("status", "--json").json["left_out"] == ["d"]
    assert "n = 183" in lab.client("a").ends().out and "n = 183" in cli("coordinator").out


@with_0_1_0
def test_a_site_that_was_declared_gone_joins_the_study_that_starts_again(lab, old):
    write_sites(lab.folder, "abcd")
    coordinator = lab.coordinator(toml(sites=list("abcd"), dropouts=1), **old)
    for site in "abcdabcab":
        lab.client(site, "--no-wait", **old).ends(75)
    lab.start("close", "--give-up", **old).ends()
    assert "declared gone" in lab.client("d", **old).ends(1).err
    coordinator.stop()
    coordinator = lab.start("coordinator").says("is listening")
    for process in [*(lab.client(site) for site in "abcd"), coordinator]:
        process.ends(0, 60)
    assert gramfed.load("d.out").sites == tuple("abcd")
