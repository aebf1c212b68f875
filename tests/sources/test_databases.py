"""SQLite, a real PostgreSQL, and the route through SQLAlchemy."""

import contextlib
import datetime
import random
import sqlite3
import traceback
import tracemalloc
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import polars as pl
import psycopg
import pytest
import statsmodels.formula.api as smf

import gramfed
from gramfed_client.consortium.batches import Batches
from gramfed_client.kept_rows import KeptRows
from gramfed_client.row_source import LocalSource
from gramfed_client.site_data import SiteData
from gramfed_client.sources import ReadOptions, ReadStats, Table
from gramfed_client.sources.databases import spool
from gramfed_core.data.rows import concatenated
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import DataError, PlanError
from support import postgres
from support.data import LEVELS, patients, pooled
from support.threads import contribute, in_thread, toml

SECRET = "tr0ub4dor"


class Store:
    """A database that a test can write to, and the address under which gramfed reads it."""

    def __init__(self, address, connect):
        self.address, self._connect = address, connect

    def run(self, *statements):
        with contextlib.closing(self._connect()) as connection:
            found = [cursor.fetchall() if (cursor := connection.execute(s)).description else None for s in statements]
            connection.commit()
        return found[-1]

    def fill(self, frame, name="t"):
        types = {"f": "double precision", "i": "bigint"}
        columns = ", ".join(f"{key} {types.get(frame[key].dtype.kind, 'text')}" for key in frame)
        rows = ", ".join(f"({', '.join(map(repr, row))})" for row in frame.itertuples(index=False))
        self.run(
            f"DROP TABLE IF EXISTS {name}", f"CREATE TABLE {name} ({columns})", f"INSERT INTO {name} VALUES {rows}"
        )

    def table(self, query=None, **flags):
        return Table([self.address], ReadOptions(query=query, **flags))

    def blocks(self, query, schema):
        return list(self.table(query).read(schema))

    def values(self, query):
        return sorted(value for block in self.blocks(query, Schema(("x",))) for value in block.numbers[:, 0].tolist())

    def refusal(self, query=None, **flags):
        with pytest.raises(DataError) as caught:
            list(self.table(query, **flags).read(Schema(("x",))))
        return str(caught.value)


@pytest.fixture(scope="module")
def port():
    if not postgres.programs():
        pytest.skip("PostgreSQL is not installed")
    with postgres.server() as port:
        yield port


@pytest.fixture
def pg(port):
    url = f"postgresql://keeper:{quote(postgres.PASSWORD)}@127.0.0.1:{port}/postgres"
    store = Store(url, lambda: psycopg.connect(url))
    store.run("DROP SCHEMA public CASCADE", "CREATE SCHEMA public", "ALTER ROLE keeper RESET ALL")
    return store


@pytest.fixture
def lite(tmp_path):
    path = tmp_path / "clinic #1.sqlite"
    store = Store(path, lambda: sqlite3.connect(path))
    store.run("PRAGMA user_version = 1")
    return store


@pytest.fixture
def alchemy(pg, monkeypatch):
    monkeypatch.setattr("gramfed_client.sources.databases.drivers.find_spec", lambda _: None)
    pg.address = pg.address.replace("postgresql", "postgresql+psycopg", 1)
    return pg


@pytest.fixture(params=["lite", "pg", "alchemy"])
def db(request):
    return request.getfixturevalue(request.param)


def union(*cells):
    return " UNION ALL ".join(f"SELECT {cell} AS x" for cell in cells)


def digest(table, schema):
    data = SiteData(LocalSource(table), schema, watched=True)
    data.scan([])
    return data.digest


def test_a_model_on_a_table_and_on_a_query(db):
    db.fill(frame := patients(1))
    model = {"formula": "y ~ x + arm", "errors": "cluster", "cluster": "ward"}
    cases = [
        ({"table": "t"}, frame),
        ({"query": "SELECT * FROM t WHERE z > 2 AND ward LIKE 'w%';"}, frame[frame.z > 2]),
    ]
    for flags, rows in cases:
        [fit] = gramfed.local(db.address, {"levels": LEVELS, "model": model}, **flags).models.values()
        expected = smf.ols("y ~ x + arm", rows).fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(rows.ward)[0]})
        np.testing.assert_allclose(sorted(fit.coef), sorted(expected.params), rtol=1e-9)
        np.testing.assert_allclose(sorted(fit.se), sorted(expected.bse), rtol=1e-9)


def test_the_digest_follows_the_used_values_and_not_their_order(db):
    schema = Schema(("y", "died"), labels=("ward",))
    db.fill(frame := patients(1))
    first = digest(db.table(table="t"), schema)
    db.fill(frame.sample(frac=1, random_state=1).assign(z=0.5))
    assert digest(db.table(table="t"), schema) == first
    db.fill(frame.assign(died=frame.died[::-1].to_numpy()))
    assert digest(db.table(table="t"), schema) != first


@pytest.mark.parametrize("run_bytes", [10**9, 100_000])
def test_the_digest_is_the_one_that_sites_have_stored(lite, monkeypatch, run_bytes):
    """The expected digest is from the first release. The last two rows differ and have the same checksum."""
    monkeypatch.setattr(spool, "_RUN_BYTES", run_bytes)
    query = (
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 5000) "
        "SELECT iif(i = 4321, 'NA', iif(i % 3, i % 700 / 8.0, i % 50)) AS x, 'w' || (i % 7) AS ward FROM n "
        "UNION ALL VALUES (1, 'plumless'), (1, 'buckeroo')"
    )
    assert digest(lite.table(query), Schema(("x",), labels=("ward",))).hex()[:16] == "5c8af30307f685bd"


@pytest.mark.parametrize("route", ["lite", "pg"])
def test_a_consortium_s_question_has_the_same_digest_after_a_restart(request, route, tmp_path):
    db = request.getfixturevalue(route)
    db.fill(patients(1))

    def last_digest(*questions):
        batches = Batches([db.address], None, lambda _: LocalSource(db.table(table="t")), bytes(32), tmp_path)
        for columns in questions:
            data = SiteData(batches.choose(("",)).source, Schema(columns), watched=True)
            data.scan([])
        return data.digest

    assert last_digest(("x", "y", "z"), ("x", "y")) == last_digest(("x", "y"))


def test_all_passes_see_one_snapshot(db):
    db.fill(frame := patients(1))
    table = db.table(table="t")
    table.columns()
    db.run("DROP TABLE t")  # which an open transaction would block
    for name in "xyx":
        found = np.concatenate([block.numbers[:, 0] for block in table.read(Schema((name,)))])
        np.testing.assert_allclose(np.sort(found), np.sort(frame[name]), rtol=1e-14)


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM t RETURNING x",
        "WITH one AS (SELECT 1) DELETE FROM t RETURNING x",
        "WITH gone AS (DELETE FROM t RETURNING x) SELECT * FROM gone",
        "SELECT x FROM t; COMMIT; DELETE FROM t; COMMIT",
        "/* SELECT */ VACUUM INTO 'copy'",
    ],
)
def test_nothing_is_written(db, query):
    db.fill(patients(1))
    db.refusal(query)
    assert db.run("SELECT count(*) FROM t") == [(120,)]
    assert not Path("copy").exists()


@pytest.mark.parametrize("route", ["pg", "alchemy"])
def test_a_function_cannot_write(request, route):
    db = request.getfixturevalue(route)
    db.run("CREATE SEQUENCE s")
    assert "read-only" in db.refusal("SELECT nextval('s') AS x")


def test_what_to_read_must_be_said(db):
    db.fill(patients(1), "visits")
    assert "Pass --table with one of: visits" in db.refusal()
    assert 'no table "vists". Did you mean "visits"' in db.refusal(table="vists")
    assert "not both" in db.refusal("SELECT 1", table="visits")
    assert "nowhere" in db.refusal("SELECT x FROM nowhere")
    assert 'more than one column "x"' in db.refusal("SELECT x, y AS x FROM visits")
    with pytest.raises(DataError, match="no row is complete"):
        gramfed.local(db.address, {"columns": ["x"]}, query="SELECT * FROM visits WHERE 1 = 0")
    with pytest.raises(DataError, match="the same data"):
        gramfed.local([db.address, db.address], table="visits")
    with pytest.raises(PlanError, match="query"):
        gramfed.local(db.address, {"query": "SELECT 1"})


def test_a_query_on_a_file_is_refused_and_not_ignored(site):
    assert "are for a database" in site.refusal("x\n1\n", query="SELECT * FROM t WHERE consent")


def test_names_of_tables(pg, lite):
    for db in (pg, lite):
        db.run('CREATE TABLE "a ""b"".c" AS SELECT 1 AS x')
        assert db.table(table='a "b".c').columns()[0].name == "x"
    pg.run('CREATE TABLE "Ward" AS SELECT 1 AS big', "CREATE TABLE ward AS SELECT 1 AS small")
    names = [pg.table(table=name).columns()[0].name for name in ("Ward", "ward", "public.WARD")]
    assert names == ["big", "small", "small"]


def test_long_identifiers_stay_apart(db):
    [block] = db.blocks(union(2**53, 2**53 + 1, 2**53 + 1, 7), Schema((), labels=("x",)))
    assert sorted(np.bincount(block.groups["x"])) == [1, 1, 2]


def test_null_and_empty_text_are_missing(db):
    assert db.values(union("'1.5'", "''", "NULL", "' '", "'0'")) == [0, 1.5]


def test_mixed_types_in_sqlite(lite):
    assert lite.values(union(1, 1.234, "'2.5'", "'NA'", 1e22, 1e-7)) == [1e-7, 1, 1.234, 2.5, 1e22]
    assert 'fetched row 3, column "x": "12 kg" is not a number' in lite.refusal(union(1, 2, "'12 kg'"))
    assert '"1,234"' in lite.refusal(union(1, "'1,234'"))
    assert '"0x31" is not a number' in lite.refusal(union(1, "x'31'"))
    assert "infinite" in lite.refusal(union(1, "9e999"))
    assert lite.values("SELECT 1 AS x, CAST(x'ff' AS TEXT), zeroblob(5000)") == [1]


def seconds(*parts):
    return datetime.datetime(*parts, tzinfo=datetime.UTC).timestamp()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234::numeric", "1234.000", "'NaN'", "1e30", "-1e-30"], [-1e-30, 1.234, 1234, 1e30]),
        (["0.1::float8 + 0.2"], [0.1 + 0.2]),
        (["0.1::real"], [0.1]),
        (["1234.5::money", "(-3)::money"], [-3, 1234.5]),
        (["true", "false", "NULL"], [0, 1]),
        (["B'1'", "B'0'"], [0, 1]),
        (["date '2024-02-03'"], [seconds(2024, 2, 3) / 86400]),
        (["timestamp '2024-02-03 04:05:06.25'"], [seconds(2024, 2, 3, 4, 5, 6, 250000)]),
        (
            ["timestamptz '1930-02-03 04:05+00'", "timestamptz '2024-07-01 12:00-04'"],
            [seconds(1930, 2, 3, 4, 5), seconds(2024, 7, 1, 16)],
        ),
    ],
)
def test_types_of_postgresql_whatever_its_settings(pg, cells, expected):
    settings = ["DateStyle = 'SQL, DMY'", "TimeZone = 'Europe/Amsterdam'", "extra_float_digits = -3"]
    pg.run(*(f"ALTER ROLE keeper SET {setting}" for setting in settings))
    assert pg.values(union(*cells)) == expected


@pytest.mark.parametrize(
    "cell",
    [
        *("date 'infinity'", "timestamptz '-infinity'", "date '0044-03-15 BC'", "interval '1 month'"),
        *("ARRAY[1]", "B'101'", "'Infinity'::numeric", "1e400", "point(1, 2)", "int4range(1, 5)", "'1'::bytea"),
    ],
)
def test_an_odd_value_is_refused_only_where_it_is_used(pg, cell):
    assert 'column "x"' in pg.refusal(f"SELECT {cell} AS x")
    assert pg.values(f"SELECT 1 AS x, {cell} AS other") == [1]


def test_identifiers_of_postgresql(pg):
    schema = Schema((), labels=("x",))
    [block] = pg.blocks(union(f"{10**25}.0", 10**25 + 1, 10**25), schema)
    assert sorted(np.bincount(block.groups["x"])) == [1, 2]
    with pytest.raises(DataError, match="single precision"):
        pg.blocks("SELECT 16777217::real AS x", schema)
    assert pg.table("SELECT gen_random_uuid() AS x").columns()[0].kind is Kind.TEXT


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://keeper:{s}@127.0.0.1:{port}/postgres",
        "postgresql://keeper@127.0.0.1:{port}/postgres?password={s}",
        "postgresql://keeper@127.0.0.1:{port}/postgres?password=a&{s}",
        "postgresql://keeper@127.0.0.1:{port}/postgres?password=a&{s}=b",
        "postgresql://keeper:{s}@127.0.0.1:{closed}/postgres",
        "postgresql://keeper:a@{s}@127.0.0.1:{port}/postgres",
        "postgresql://keeper:1/{s}@127.0.0.1:{port}/postgres",
        "postgresql://keeper:a%{s}@127.0.0.1:{port}/postgres",
        "postgresql://127.0.0.1:{s}/postgres",
        "postgresql:/keeper:{s}@127.0.0.1:{port}/postgres",
        "postgresql//keeper:{s}@127.0.0.1:{port}/postgres",
        "postgresql+psycopg://keeper:{s}@127.0.0.1:{port}/postgres",
        "postgresql+nothing://keeper:{s}@127.0.0.1:{port}/postgres",
        "mysql+pymysql://keeper:{s}@127.0.0.1:{closed}/postgres",
        "jdbc:postgresql://127.0.0.1:{port}/postgres?password={s}",
        "host=127.0.0.1 port={port} password={s}",
    ],
)
def test_no_error_shows_a_password(cli, port, address):
    address = address.format(s=SECRET, port=port, closed=postgres.free_port())
    with pytest.raises(DataError) as caught:
        gramfed.local(address, table="t")
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    for command in (["local", "--data"], ["plan"], ["client", "--dry-run", "--data"]):
        assert SECRET not in cli(*command, address, "--table", "t", status=1).err


def test_a_url_out_of_place_is_not_repeated(cli):
    assert "://***@127.0.0.1" in cli("client", f"postgresql://me:{SECRET}@127.0.0.1/db", status=2).err


def test_the_commands_and_a_settings_file(cli, db, tmp_path):
    db.fill(frame := patients(1))
    Path("site.toml").write_text('query = "SELECT x, y FROM t WHERE z > 2"')
    draft = cli("plan", db.address, "--table", "t")
    assert '"a", "b", "c"' in draft.out
    dry = cli("client", "--dry-run", "--data", db.address, "--settings", "site.toml")
    assert "by the site's query" in dry.out
    local = ["local", "--data", db.address, "--settings", "site.toml", "--json"]
    assert cli(*local, "--out", "out").json["n"] == (frame.z > 2).sum()
    assert cli(*local, "--table", "t").json["n"] == len(frame)
    assert SECRET not in repr([draft, dry, [path.read_bytes() for path in Path("out").iterdir()]])


@pytest.mark.slow
def test_a_study_that_a_site_resumes_after_its_rows_have_moved(lab, pg, lite):
    frames = {name: patients(i, 400) for i, name in enumerate(["north", "south", "west"])}
    pg.fill(frames["north"])
    lite.fill(frames["south"])
    model = {"formula": "died ~ x + z", "family": "binomial"}
    coordinator = lab.coordinator(toml([model], sites=list(frames)))
    with pytest.raises(gramfed.WaitingError):
        contribute(lab, "north", pg.address, table="t", wait=False, trust="members")
    others = [
        in_thread(contribute, lab, "south", lite.address, table="t", trust="members"),
        in_thread(contribute, lab, "west", frames["west"], trust="members"),
    ]
    result = None
    while result is None:
        pg.fill(frames["north"].sample(frac=1))
        with contextlib.suppress(gramfed.WaitingError):
            result = contribute(lab, "north", pg.address, table="t", wait=False, out="out", trust="members")
    for other in others:
        other.result(100)
    coordinator.ends()
    [fit] = result.models.values()
    np.testing.assert_allclose(fit.coef, smf.logit(model["formula"], pooled(frames)).fit(disp=0).params, rtol=1e-6)
    assert not [path for path in lab.folder.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(lite, monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY", 1)
    monkeypatch.setattr(spool, "_RUN_BYTES", 500_000)
    monkeypatch.setattr("gramfed_client.sources.reader._BLOCK_CELLS", 2_000)

    def peak(rows):
        query = f"WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM n LIMIT {rows}) SELECT x FROM n"
        tracemalloc.start()
        try:
            assert sum(block.numbers.sum() for block in lite.table(query).read(Schema(("x",)))) == rows * (rows + 1) / 2
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)
    assert peak(120_000) < 2 * peak(20_000)


def test_the_spool_sorts_across_runs_and_keeps_nothing_readable(monkeypatch):
    monkeypatch.setattr(spool, "_RUN_BYTES", 5_000)
    monkeypatch.setattr(spool, "_PIECES", 8)
    monkeypatch.setattr(spool, "_MERGED", 4)
    records = [(random.Random(i % 900).randbytes(i % 9), i) for i in range(6_000)]
    table = pl.DataFrame(records, ["key", "row"], orient="row")
    frames = list(spool.in_order(table.iter_slices(30), ["key", "row"]))
    assert pl.concat(frames).rows() == sorted(records)
    assert max(map(len, frames)) < 1_500
    assert list(map(len, spool.in_blocks(frames, 2_500))) == [2_500, 2_500, 1_000]
    kept = spool.Spool()
    assert kept.piece(kept.add(b"Ada Lovelace")) == b"Ada Lovelace"
    kept._file.seek(0)
    assert b"Ada" not in kept._file.read()


def test_sqlalchemy_s_spelling_of_postgresql_gives_the_same_values(pg):
    pg.address = pg.address.replace("postgresql", "postgresql+psycopg", 1)
    assert pg.values("SELECT 5.7::real AS x, 'infinity'::timestamp AS valid_to") == [5.7]
    assert pg.values(union("interval '90 minutes'", "interval '2 days'")) == [5400, 172800]


def test_a_database_of_any_bytes_is_read(pg):
    with psycopg.connect(pg.address, autocommit=True) as connection:
        connection.execute("CREATE DATABASE bytes ENCODING 'SQL_ASCII' TEMPLATE template0")
    pg.address = pg.address.removesuffix("postgres") + "bytes"
    assert pg.values("SELECT 3 AS x, convert_from('\\x4dfc', 'SQL_ASCII') AS größe") == [3]


def test_a_wider_reading_that_was_kept_changes_neither_the_digest_nor_the_folds(lite):
    lite.fill(patients(1))
    source, schema = LocalSource(lite.table(table="t")), Schema(("y",))
    source.scan(Schema(("y", "died")), [])
    (data := SiteData(source, schema, watched=True)).scan([])
    assert data.digest == digest(lite.table(table="t"), schema)


@pytest.mark.parametrize("room", [10**9, 0], ids=["in memory", "on disk"])
def test_kept_rows_know_their_places_as_fetched(lite, tmp_path, room):
    lite.fill(pd.DataFrame({"x": np.arange(50.0)}))
    kept = KeptRows(schema := Schema(("x",)), ReadStats(), room, tmp_path)
    list(kept.keeping(lite.table(table="t").read(schema)))
    rows = concatenated(list(kept.rows(schema)))
    assert (rows.places + rows.displacements).tolist() == rows.numbers[:, 0].tolist() != list(range(50))
