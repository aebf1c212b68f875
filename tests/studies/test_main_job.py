import io
import json
import shutil
import sqlite3

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed_core.invitation import read_invitation
from gramfed_core.moments import codec
from lab import Lab, free_port
from support.data import HOSPITALS, numbers, patients, pooled, write_sites
from support.reference import exact_covariance
from support.system import is_private
from support.threads import all_contribute, contribute, study, toml

ABC = 'sites = ["a", "b", "c"]\n'


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A study with no plan, each site in a folder of its own with the README's one command."""
    with Lab(tmp_path_factory.mktemp("finished")) as lab:
        tables = {name: numbers(i, 70_001).assign(note="secret-cell") for i, name in enumerate("abc")}
        tables["b"] = (
            tables["b"][["note", "v2", "v0", "v1"]].rename(columns={"v0": " V0 "}).assign(own=lambda t: t.v1**2)
        )
        tables["c"].loc[:4, "v1"] = np.nan
        coordinator, clients = lab.coordinator(ABC), {}
        for name, table in tables.items():
            (lab.folder / name).mkdir()
            table.to_csv(lab.folder / name / "local.csv", index=False)
            shutil.copy(lab.invitation(name), lab.folder / name)
            clients[name] = lab.start("client", "--data", "local.csv", cwd=lab.folder / name)
        for process in (*clients.values(), coordinator):
            process.ends()
    tables = {name: table.rename(columns={" V0 ": "v0"})[["v0", "v1", "v2"]].dropna() for name, table in tables.items()}
    return lab, coordinator, clients, tables


def test_everyone_gets_the_same_right_result(finished, cli):
    lab, coordinator, clients, tables = finished
    result = gramfed.load(lab.folder / "study")
    np.testing.assert_array_equal(result.covariance, exact_covariance(pooled(tables).to_numpy()))
    for name in ("result.json", "covariance.csv", "correlation.csv", "moments.bin", "report.html"):
        assert len({(lab.folder / folder / name).read_bytes() for folder in ("study", "a/results", "c/results")}) == 1
    for process in (coordinator, *clients.values()):
        assert result.fingerprint in process.err and "\x1b" not in process.out + process.err
        assert "(absent at a, c): own" in process.out and "(not numeric at every site): note" in process.out
    assert '5 dropped as incomplete (missing: "v1" in 5)' in clients["c"].err
    local = cli("local", *(f"--data={lab.folder / name / 'local.csv'}" for name in "abc"), "--json").json
    assert local["covariance"] == result.covariance.tolist()


def test_the_coordinator_never_holds_a_site_s_sums_its_n_or_a_cell(finished):
    lab, coordinator, _, tables = finished
    files = [path for path in (lab.folder / "study").rglob("*") if path.is_file()]
    folder_lock = b"".join(path.read_bytes() for path in files) + (coordinator.out + coordinator.err).encode()
    assert b"secret-cell" not in folder_lock and b"local.csv" not in folder_lock.replace(b"--data local.csv", b"")

    def cells(table):
        vector = codec.encode([gramfed.Moments.of(table)])
        return [vector[i : i + 64] for i in range(0, len(vector), 64) if any(vector[i : i + 64])]

    assert all(cell in folder_lock for cell in cells(pooled(tables)))  # so the search would find a site's, too
    for table in tables.values():
        assert not any(cell in folder_lock for cell in cells(table))
        assert f"{len(table):,}".encode() not in folder_lock and str(table.v0.sum())[:12].encode() not in folder_lock


def test_secrets_are_private_and_tokens_are_stored_only_hashed(finished):
    folder = finished[0].folder
    for path in (
        folder / "study/secrets.sqlite",
        folder / "study/invitations/a.invite",
        folder / "data/gramfed/a/site.sqlite",
    ):
        assert is_private(path)
    token = read_invitation(folder / "a/a.invite").token.encode()
    assert all(token not in (folder / "study" / name).read_bytes() for name in ("log.sqlite", "secrets.sqlite"))


def test_a_site_gets_its_result_again_with_nobody_online(finished, cli, tmp_path):
    folder = finished[0].folder
    cli(
        "client",
        "--data",
        folder / "a/local.csv",
        "--invite",
        folder / "a/a.invite",
        "--home",
        folder / "data/gramfed/a",
    )
    assert (tmp_path / "results/result.json").read_bytes() == (folder / "study/result.json").read_bytes()


def test_verify_fails_on_any_changed_byte(finished, cli, tmp_path):
    folder = shutil.copytree(finished[0].folder / "study", tmp_path / "study")
    assert "Verified" in cli("verify").out
    random = np.random.default_rng(0)
    for name in ("log.sqlite", "result.json", "covariance.csv", "moments.bin", "report.html"):
        content = (folder / name).read_bytes()
        for at in random.integers(len(content), size=60 if name == "log.sqlite" else 12):
            (folder / name).write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
            cli("verify", status=1)
        (folder / name).write_bytes(content)


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE chunks SET data = CAST(x'00' || substr(data, 1, length(data) - 1) AS BLOB) WHERE position = 7",
        "UPDATE entries SET signature = zeroblob(64) WHERE position = 2",
        "UPDATE entries SET time = time + 1 WHERE position = 0",
        "DELETE FROM entries WHERE position = 10",
        (
            "covariance",
            lambda result: result["covariance"][0].__setitem__(0, np.nextafter(result["covariance"][0][0], 9)),
        ),
        ("pca", lambda result: result["pca"]["sdev"].reverse()),
        ("sites", lambda result: result["sites"].pop()),
    ],
    ids=lambda edit: edit[:14] if isinstance(edit, str) else edit[0],
)
def test_verify_recomputes_and_does_not_rest_on_the_checksums(finished, cli, tmp_path, edit):
    folder = shutil.copytree(finished[0].folder / "study", tmp_path / "study")
    (folder / "SHA256SUMS").unlink()
    cli("verify")
    if isinstance(edit, str):
        with sqlite3.connect(folder / "log.sqlite") as log:
            assert log.execute(edit).rowcount == 1
    else:
        result = json.loads((folder / "result.json").read_text())
        edit[1](result)
        (folder / "result.json").write_text(json.dumps(result))
    cli("verify", status=1)


def test_sites_that_are_never_online_together(lab, cli):
    tables, coordinator = write_sites(lab.folder, "abc"), lab.coordinator(ABC)
    assert "Waiting for b, c" in cli(*lab.client_arguments("a", "--no-wait"), status=75).err
    cli(*lab.client_arguments("b", "--no-wait"), status=75)
    status = cli("status", "--json").json
    assert (status["joined"], status["submitted"], status["awaited"]) == (["a", "b"], [], ["c"])
    cli(*lab.client_arguments("c", "--no-wait"), status=75)
    cli(*lab.client_arguments("a", "--no-wait"), status=75)
    assert "Submitted: a, c\nAwaited: b" in cli("status").out
    for site in "bca":
        cli(*lab.client_arguments(site, "--no-wait"))
    coordinator.ends()
    assert gramfed.load("a.out").moments == gramfed.Moments.of(pooled(tables))


def test_the_fingerprint_is_honoured(lab, cli, monkeypatch):
    write_sites(lab.folder, "abc")
    lab.coordinator(ABC)
    for site in "ab":
        cli(*lab.client_arguments(site, "--no-wait"), status=75)
    assert "sent no sums" in cli(*lab.client_arguments("c", "--fingerprint", "00000"), status=1).err
    for answer in ("n\n", ""):
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        assert "not confirmed" in cli(*lab.client_arguments("a", "--confirm"), status=1).err
    status = cli("status", "--json").json
    assert status["submitted"] == []
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    cli(*lab.client_arguments("a", "--confirm", "--no-wait"), status=75)
    cli(*lab.client_arguments("b", "--fingerprint", status["fingerprint"].upper(), "--no-wait"), status=75)
    assert cli("status", "--json").json["submitted"] == ["a", "b"]


@pytest.mark.slow
def test_clients_may_start_before_the_coordinator(lab, cli):
    write_sites(lab.folder, "abc")
    lab.coordinator(ABC, "--listen", f"127.0.0.1:{free_port()}").stop()
    assert "refused the connection" in cli(*lab.client_arguments("a", "--no-wait"), status=75).err
    clients = [lab.client(site) for site in "abc"]
    clients[0].says("Trying again")
    for process in (lab.start("coordinator"), *clients):
        assert "n = 183" in process.ends().out


def test_two_sites_need_a_policy_that_allows_it(lab):
    lab.coordinator('sites = ["a", "b"]')
    with pytest.raises(gramfed.GramfedError, match="learns this one's sums"):
        contribute(lab, "a", numbers(0))
    (lab.folder / "data/gramfed").mkdir(parents=True)
    (lab.folder / "data/gramfed/policy.toml").write_text("min_sites = 2")
    assert all_contribute(lab, {"a": numbers(0), "b": numbers(1)})[0].n == 121


@pytest.mark.slow
@pytest.mark.parametrize("dropouts", [0, 1])
def test_sites_with_no_column_in_common_all_learn_why(lab, dropouts):
    write_sites(lab.folder, "abcd", lambda i: numbers(i).add_suffix("" if i else "_x"))
    coordinator = lab.coordinator(toml(sites=list("abcd"), dropouts=dropouts))
    for process in (*map(lab.client, "abcd"), coordinator):
        assert "no numeric column in common" in process.ends(1).err


def test_every_kind_of_analysis_gives_what_local_gives(lab):
    models = [
        {"formula": "y ~ x + arm", "weights": "w", "errors": "hc3"},
        {"formula": "y ~ x", "effects": "random", "unit": "ward", "errors": "cluster"},
        {"formula": "visits ~ z", "family": "poisson", "cluster": "@site"},
    ]
    tables = {name: patients(i, 900) for i, name in enumerate("abc")}
    plan = toml(models, {"arm": list("abc")}, sites=list(tables)) + "[bootstrap]\ngroups = 4\nreplicates = 50"
    coordinator = lab.coordinator(plan)
    real, local = all_contribute(lab, tables, trust="members")[0], gramfed.local(list(tables.values()), "study.toml")
    assert "ward-" not in coordinator.ends().out and b"ward-" not in (lab.folder / "study/log.sqlite").read_bytes()
    assert "taken to lie within one site" in lab.invitation("a").read_text()
    assert [model.vcov.tolist() for model in real.models.values()] == [m.vcov.tolist() for m in local.models.values()]
    assert real.bootstrap.coef_ci["model1"].tolist() == local.bootstrap.coef_ci["model1"].tolist()


@pytest.mark.slow
def test_1024_columns(lab):
    tables = {name: numbers(i, 1_500, 1_024) for i, name in enumerate("abc")}
    np.testing.assert_allclose(study(lab, tables).covariance, np.cov(pooled(tables).T), rtol=0, atol=1e-13)


@pytest.mark.slow
def test_50_sites(lab):
    tables = {f"s{i}": numbers(i) for i in range(50)}
    assert study(lab, tables).moments == gramfed.Moments.of(pooled(tables))


def test_the_demo_is_right_and_leaves_the_user_s_ledger_alone(lab):
    assert "sbp ~ age" in lab.start("demo", "--dir", "demo").ends().out
    result = gramfed.load("demo/coordinator/study")
    rows = pd.concat(map(pd.read_csv, HOSPITALS.glob("*.csv"))).dropna()
    np.testing.assert_allclose(result.covariance, rows[list(result.columns)].cov(), rtol=1e-13)
    assert not (lab.folder / "data").exists()
