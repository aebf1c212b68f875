"""A covariance from each kind of file, and a table, as whole processes, beside the tool that would read the pool."""

import contextlib
import json
import math
import sqlite3
from pathlib import Path

import numpy as np
import polars as pl

from commands import PEERS, peer_python, temporary_lab
from lab import Lab
from timing import print_table, race, ratio

ROWS, SHEET_ROWS, COLUMNS = 300_000, 50_000, 10
NAMES = [f"x{i + 1}" for i in range(COLUMNS)]


def write_files(folder: Path) -> None:
    random = np.random.default_rng(0)
    table = pl.DataFrame(random.normal(size=(ROWS, COLUMNS)).round(6), NAMES)
    table.write_parquet(folder / "rows.parquet")
    table.head(SHEET_ROWS).write_excel(folder / "rows.xlsx")
    table.with_columns(arm=random.choice(["a", "b"], ROWS)).write_csv(folder / "rows.csv")
    table.to_pandas().to_stata(folder / "rows.dta", write_index=False)
    with contextlib.closing(sqlite3.connect(folder / "rows.sqlite")) as database:
        table.to_pandas().to_sql("visits", database, index=False)
    (folder / "table.toml").write_text(f'levels.arm = ["a", "b"]\n[[table]]\nby = "arm"\ncolumns = {json.dumps(NAMES)}')


def _versus(lab: Lab, flags: tuple[str, ...], peer: tuple[object, ...]) -> str:
    """Race gramfed against a peer, which must find the same variance of the first column."""
    ours = "-m", "gramfed", "local", "--json", "--data", *flags
    result = json.loads(lab.python(*ours).ends().out)
    sds = [table["columns"]["x1"]["sd"][-1] for table in result.get("tables", {}).values()]
    variance = sds[0] ** 2 if sds else result["covariance"][0][0]

    def run_peer() -> None:
        if not math.isclose(float(lab.python(*peer, interpreter=()).ends().out), variance, rel_tol=1e-6):
            raise RuntimeError(f"{peer} does not give gramfed's variance, {variance}.")

    times = race({"peer": run_peer, "gramfed": lambda: lab.python(*ours).ends()}, 5)
    return ratio(times["peer"], times["gramfed"])


def files(_: Path) -> None:
    pandas, r = (peer_python(), PEERS / "covariance.py"), ("Rscript", PEERS / "summaries.R")
    works = [
        ("Covariance from SQLite", "pandas", ("rows.sqlite", "--table", "visits"), pandas),
        ("Covariance from Stata", "pandas", ("rows.dta",), pandas),
        ("Covariance from Parquet", "pandas", ("rows.parquet",), pandas),
        (f"Covariance from {SHEET_ROWS:,} rows of xlsx", "readxl", ("rows.xlsx",), r),
        ("A table of all columns by arm", "data.table", ("rows.csv", "--plan", "table.toml"), r),
    ]
    with temporary_lab() as lab:
        write_files(lab.folder)
        rows = [(work, name, _versus(lab, flags, (*peer, flags[0]))) for work, name, flags, peer in works]
    print_table((f"{ROWS:,} × {COLUMNS}", "peer", "its time over gramfed's"), rows)
