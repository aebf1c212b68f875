"""A screen of 20,000 outcomes on 3 sites of 500 rows, beside R reading the pooled file and running limma."""

import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from commands import METERED, PEERS, temporary_lab, usage
from lab import Lab
from timing import print_table

SITES, ROWS, OUTCOMES = ["a", "b", "c"], 500, 20_000
PLAN = f"""sites = {SITES}
levels.group = ["a", "b"]
[[screen]]
name = "genes"
outcomes = "g*"
formula = "~ group + age"
moderate = true
"""


def write_sites(folder: Path) -> None:
    random, tables = np.random.default_rng(0), []
    spreads = random.uniform(0.3, 1.5, OUTCOMES)
    for site in SITES:
        people = pl.DataFrame({"group": np.resize(["a", "b"], ROWS), "age": random.integers(20, 80, ROWS)})
        genes = pl.DataFrame(random.normal(8, spreads, (ROWS, OUTCOMES)), [f"g{i}" for i in range(OUTCOMES)])
        tables.append(people.hstack(genes))
        tables[-1].write_csv(folder / f"{site}.csv", float_precision=4)
    pl.concat(tables).write_csv(folder / "pooled.csv", float_precision=4)


def _cost(run: Callable[[], object]) -> np.ndarray:
    """Return the seconds that some processes take: on the clock, and of the processor for them all."""

    def now() -> np.ndarray:
        used = os.times()
        return np.array([time.perf_counter(), used.children_user + used.children_system])

    start = now()
    run()
    return now() - start


def _study(lab: Lab, peaks: list[float]) -> None:
    coordinator = lab.coordinator(PLAN)
    sites = [lab.client(site, "--trust-members", interpreter=METERED) for site in SITES]
    peaks += [usage(site)[1] for site in sites]
    coordinator.ends()


def screen(_: Path) -> None:
    peaks: list[float] = []
    with temporary_lab() as lab:
        write_sites(lab.folder)
        ours = _cost(lambda: _study(lab, peaks))
        found = json.loads((lab.folder / "study" / "result.json").read_bytes())["screens"]["genes"]

        def limma(reader: str) -> None:
            printed = lab.python(PEERS / "limma.R", "pooled.csv", reader, interpreter=("Rscript",)).ends(seconds=900)
            for text, key in zip(printed.out.split(), ("coef", "se"), strict=True):
                if not math.isclose(float(text), found[key][0][1], rel_tol=1e-5):
                    raise RuntimeError(f"limma's {key} is {text}, and gramfed's {found[key][0][1]}.")

        peers = {reader: _cost(lambda reader=reader: limma(reader)) for reader in ("read.csv", "fread")}
    rows = [
        (f"{reader} and limma", *(f"{share:.2f}×" for share in ours / cost), f"{max(peaks):,.0f} MB")
        for reader, cost in peers.items()
    ]
    heading = "the study's time over it", "the processor time of all four parties over it", "a site's peak memory"
    print_table((f"3 sites × {ROWS} × {OUTCOMES:,} outcomes, against", *heading), rows)
