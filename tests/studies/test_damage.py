"""Whatever is read back from a store is checked: damage gives an error that names it, or changes nothing."""

import contextlib
import os
import random
import shutil
import sqlite3
from pathlib import Path

import pytest

import gramfed
from gramfed_client.home import Home
from gramfed_client.study_record import StudyRecord
from gramfed_coordinator.study_host import StudyHost
from gramfed_core import storage
from gramfed_core.errors import StorageError
from gramfed_core.invitation import read_invitation
from lab import Lab
from support.data import ROOT, patients, write_sites
from support.threads import all_contribute, in_thread, toml

SAMPLE = ROOT / "tests" / "samples" / "1"
FLIPS = 400
CLIENT = "client --data {0}.csv --invite study/invitations/{0}.invite --home {0}.home --offline study/replies"
CLIENT += " --trust-members"


def flip(path, table, column, at, where="1", bit=1):
    """One bit of one stored value, in the file's own bytes."""
    with contextlib.closing(sqlite3.connect(path)) as db:
        value = db.execute(f"SELECT CAST({column} AS BLOB) FROM {table} WHERE {where}").fetchone()[0]
    content, at = bytearray(Path(path).read_bytes()), at % len(value)
    for before in (16, 0, 31):  # a window that no page's edge cuts, and that no other value shares
        start = max(0, min(at - before, len(value) - 32))
        if content.count(value[start : start + 32]) == 1:
            content[content.index(value[start : start + 32]) + at - start] ^= bit
            Path(path).write_bytes(content)
            return
    edit(
        path,
        f"UPDATE {table} SET {column} = {{}} WHERE {where}",
        value[:at] + bytes([value[at] ^ bit]) + value[at + 1 :],
        table,
        column,
    )


def edit(path, sql, value=None, table=None, column=None):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        if value is None:
            db.executescript(sql)
        else:
            [(kind,)] = db.execute(f"SELECT typeof({column}) FROM {table} LIMIT 1")
            db.execute(sql.format(f"CAST(? AS {kind})"), [value])


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    """A study with dropouts and two rounds: when all have dealt their shares, and at its end."""
    root = tmp_path_factory.mktemp("stages")
    with Lab(root / "finished") as lab:
        tables = write_sites(lab.folder, "abcd", patients)
        plan = toml([{"formula": "y ~ x", "errors": "hc1"}], sites=list("abcd"), dropouts=1)
        coordinator = lab.coordinator(plan)
        for site in "abcdabc":
            with contextlib.suppress(gramfed.WaitingError):
                gramfed.contribute(
                    lab.folder / f"{site}.csv",
                    lab.invitation(site),
                    home=lab.folder / f"{site}.home",
                    wait=False,
                    trust="members",
                )
        coordinator.stop()
        shutil.copytree(lab.folder, root / "open")
        coordinator = lab.start("coordinator")
        all_contribute(lab, {site: lab.folder / f"{site}.csv" for site in tables}, trust="members")
        coordinator.ends()
    return root


@pytest.fixture
def at(stages, tmp_path, monkeypatch):
    def enter(stage):
        source = SAMPLE / "open" if stage == "released" else stages / stage
        monkeypatch.chdir(shutil.copytree(source, tmp_path / stage))

    return enter


def read_back():
    invitation, home = read_invitation(Path("study/invitations/a.invite")), Home(Path("a.home"))
    with home.db:
        record = StudyRecord(home, invitation)
        progress = record.progress()
        return (
            home.identity,
            home.ledger.entries(),
            [(past.study_id, past.sites, past.protection, past.columns) for past in home.ledger.sent("")],
            record.joins(),
            list(record.sent_messages()),
            (progress.fingerprint, progress.attempt, bool(progress.ended), progress.failure),
            progress.ended and record.finished_study().totals,
        )


def read_secrets():
    with StudyHost(Path("study")) as host:
        host.check_sites()
        registry = host.registry
        return registry.secrets, registry.addresses(), registry.db.query("SELECT name, token_hash, identity FROM sites")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "file", "read"),
    [
        ("open", "a.home/site.sqlite", read_back),
        ("finished", "a.home/site.sqlite", read_back),
        ("open", "study/secrets.sqlite", read_secrets),
    ],
)
def test_no_flipped_bit_changes_what_is_read_back(at, stage, file, read):
    at(stage)
    content, right, draw, noticed = Path(file).read_bytes(), read(), random.Random(0), 0
    used = [place for place in range(len(content)) if any(content[max(0, place - 2) : place + 3])]
    for place in draw.sample(used, min(FLIPS, len(used))):
        Path(file).write_bytes(
            content[:place] + bytes([content[place] ^ 1 << draw.randrange(8)]) + content[place + 1 :]
        )
        try:
            assert read() == right, place
        except StorageError as error:
            noticed += 1
            assert Path(file).name in str(error) and "PRIVATE KEY" not in str(error)
    assert noticed > min(FLIPS, len(used)) / 4


def test_a_flipped_bit_in_a_total_gives_no_result(at, cli):
    at("finished")
    flip("a.home/site.sqlite", "outcomes", "data", 64 * 4 + 31, "kind = 'total' AND position = 0")
    assert "site.sqlite was changed or damaged" in cli(*CLIENT.format("a").split(), status=1).err
    assert not os.path.exists("results/result.json")


@pytest.mark.parametrize("stage", ["open", "released"])
@pytest.mark.parametrize(
    ("table", "column", "place"), [("identity", "secret", 5), *(("joins", "secrets", n) for n in (5, 40, 70))]
)
def test_a_damaged_key_stops_its_site_before_it_sends(at, cli, stage, table, column, place):
    at(stage)
    before = cli("ledger", "--home", "a.home", "--json").json
    flip("a.home/site.sqlite", table, column, place)
    message = cli(*CLIENT.format("a").split(), status=1).err
    assert "site.sqlite was changed or damaged" in message and "key" in message and "backup" in message
    with contextlib.closing(sqlite3.connect("a.home/site.sqlite")) as db:
        assert db.execute("SELECT count(*) FROM ledger").fetchone() == (len(before),)


def test_a_key_that_is_damaged_while_its_site_waits_is_not_used(at):
    at("open")
    record = StudyRecord(Home(Path("a.home")), read_invitation(Path("study/invitations/a.invite")))
    edit("a.home/site.sqlite", "UPDATE joins SET secrets = randomblob(96)")
    with pytest.raises(StorageError, match="keys of this study"):
        record.joins()


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM outbox WHERE slot = 'shares'",
        "UPDATE outbox SET slot = 'sharer' WHERE slot = 'shares'",
        "DELETE FROM ledger WHERE position = (SELECT max(position) FROM ledger)",
        "DELETE FROM studies",
        "DELETE FROM identity",
        "UPDATE studies SET attempt = NULL",
        "UPDATE studies SET ended = 1",
        "UPDATE studies SET site = 'c'",
        "DROP TABLE outbox",
    ],
)
def test_a_home_without_checksums_is_held_to_its_signatures_and_ledger(at, cli, sql):
    at("released")
    edit("a.home/site.sqlite", sql)
    assert "site.sqlite was changed or damaged" in cli(*CLIENT.format("a").split(), status=1).err


@pytest.mark.parametrize("content", [b"", b"\0" * 8_192, None], ids=["empty", "zeros", "half"])
@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("a.home/site.sqlite", CLIENT.format("a")),
        ("a.home/site.sqlite", "ledger --home a.home"),
        *(
            (f"study/{name}.sqlite", command)
            for name in ("log", "secrets")
            for command in ("coordinator", "status", "exchange")
        ),
        ("study/log.sqlite", "verify"),
    ],
)
def test_an_emptied_database_is_damage_and_is_left_as_it_is(at, cli, file, command, content):
    at("released")
    whole = Path(file).read_bytes()
    content = whole[: len(whole) // 2] if content is None else content
    Path(file).write_bytes(content)
    message = cli(*command.split(), status=1).err
    assert f"{file} was changed or damaged" in message and "backup" in message
    assert Path(file).read_bytes() == content


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda: os.remove("study/log.sqlite"), "log.sqlite is missing"),
        (
            lambda: edit("study/log.sqlite", "DELETE FROM entries; DELETE FROM chunks"),
            "log.sqlite was changed or damaged",
        ),
        (lambda: edit("study/secrets.sqlite", "DELETE FROM study"), "holds no study"),
        (lambda: edit("study/secrets.sqlite", "DELETE FROM sites WHERE name = 'b'"), "sites are not the plan's"),
        (lambda: flip("study/secrets.sqlite", "study", "signing_key", 9), "secrets.sqlite was changed or damaged"),
        (lambda: flip("study/secrets.sqlite", "study", "tls_key", 90, bit=32), "TLS key"),
        (lambda: flip("study/secrets.sqlite", "study", "tls_key", 3), "TLS key"),
        (lambda: flip("study/secrets.sqlite", "study", "certificate", 300), "TLS certificate"),
        (lambda: flip("study/secrets.sqlite", "sites", "identity", 9), "gramfed reinvite a"),
    ],
)
def test_a_damaged_study_is_not_resumed(at, cli, harm, words):
    at("released")
    harm()
    assert words in cli("coordinator", status=1).err


def test_reinvite_mends_a_site_s_damaged_record(at, cli):
    at("open")
    flip("study/secrets.sqlite", "sites", "token_hash", 9, "name = 'b'")
    assert "gramfed reinvite b" in cli("status", status=1).err
    cli("reinvite", "b")
    cli("status")


@pytest.mark.parametrize("command", ["coordinator", "status", "close", "exchange", "reinvite a"])
def test_an_archive_is_called_one_and_left_alone(at, cli, command):
    at("finished")
    os.remove("study/secrets.sqlite")
    shutil.rmtree("study/invitations")
    before = sorted(os.listdir("study"))
    assert "as an archive does" in cli(*command.split(), status=1).err
    assert sorted(os.listdir("study")) == before
    cli("verify")


def test_processes_that_make_one_home_at_once_get_one_identity(tmp_path):
    homes = [in_thread(Home, tmp_path / "h") for _ in range(4)]
    assert len({home.result(60).identity for home in homes}) == 1 and os.listdir(tmp_path / "h") == ["site.sqlite"]


def last_frame_changed(content):
    size = 2 + 16  # `caught_up`, and its tag
    yield from (content[:-cut] for cut in (1, size, size + 4))
    yield from (
        content[:-at] + bytes([content[-at] ^ 1]) + content[len(content) - at + 1 :] for at in range(1, size + 5)
    )
    yield content + content


def test_an_exchange_file_is_checked_to_its_end_before_any_of_it_counts(at, cli):
    at("open")
    cli(*CLIENT.format("d").split(), status=75)
    cli("exchange", "study/replies/d.request")
    cli(*CLIENT.format("d").split(), status=75)  # its submission
    log, request = Path("study/log.sqlite").read_bytes(), Path("study/replies/d.request").read_bytes()
    for content in last_frame_changed(request):
        Path("d.request").write_bytes(content)
        assert "damaged or cut short" in cli("exchange", "d.request", status=1).err
    assert Path("study/log.sqlite").read_bytes() == log
    Path("d.request").write_bytes(request + b"\r\n")
    assert "is in the log" in cli("exchange", "d.request").err
    for content in list(last_frame_changed(Path("study/replies/d.reply").read_bytes()))[::5]:
        Path("study/replies/d.reply").write_bytes(content)
        assert "damaged or cut short" in cli(*CLIENT.format("d").split(), status=1).err


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_write_that_fails_at_any_point_leaves_the_old_files_whole(tmp_path, monkeypatch, call):
    old, new = dict.fromkeys(["a", "gone", "last"], b"old"), dict.fromkeys(["a", "b", "last"], b"new")
    folder, real, calls, failing = tmp_path / "out", getattr(os, call), [], 0
    folder.mkdir()
    storage.write_together(folder, old)

    def held(pattern="[!.]*"):
        return {path.name: path.read_bytes() for path in folder.glob(pattern)}

    def faulty(*arguments):
        calls.append(held())  # as a crash here would leave it
        if len(calls) == failing:
            raise OSError(28, "No space left on device")
        real(*arguments)

    monkeypatch.setattr(os, call, faulty)
    while held() != new:
        assert held("*") == old
        failing += 1
        calls.clear()
        with contextlib.suppress(StorageError):
            storage.write_together(folder, new, ["gone"])
        assert all(files == old or (len(set(files.values())) <= 1 and "last" not in files) for files in calls)
    assert failing > 3 and held("*") == new


def test_a_result_that_cannot_be_saved_leaves_the_earlier_one(cli):
    for site in range(2):
        patients(site)[["x", "y"]].to_csv(f"{site}.csv", index=False)
    cli("local", "--data", "0.csv", "--out", "out")
    before = {path: path.read_bytes() for path in Path("out").iterdir() if path.name != "report.html"}
    os.remove("out/report.html")
    os.mkdir("out/report.html")
    assert "report.html is a folder" in cli("local", "--data", "1.csv", "--out", "out", status=1).err
    assert {path: path.read_bytes() for path in Path("out").iterdir() if path.is_file()} == before


def test_parties_that_write_to_one_folder_at_once_take_turns(tmp_path):
    names = ["a", "b", "last"]

    def write(content):
        for _ in range(20):
            storage.write_together(tmp_path, dict.fromkeys(names, content))

    for writer in [in_thread(write, content) for content in (b"1", b"2", b"3")]:
        writer.result(60)
    assert sorted(os.listdir(tmp_path)) == names and len({(tmp_path / name).read_bytes() for name in names}) == 1
    before = (tmp_path / "last").stat()
    write((tmp_path / "last").read_bytes())
    assert (tmp_path / "last").stat().st_mtime_ns == before.st_mtime_ns
