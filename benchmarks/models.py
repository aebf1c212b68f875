"""Models on one large file, as whole processes, beside the tools that would fit the pooled rows."""

import json
import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from commands import PEERS, peak, peer_python, temporary_lab
from lab import Lab
from timing import print_table, race, ratio

ROWS = 1_000_000


def _terms(count: int) -> str:
    return " + ".join(f"x{i + 1}" for i in range(count))


def _write(path: Path, x: np.ndarray, **others: object) -> None:
    pl.DataFrame({f"x{i + 1}": column for i, column in enumerate(x.T)} | others).write_csv(path, float_precision=6)


def write_logistic(path: Path) -> str:
    """Write a file for a logistic model, and return its plan. The other `write_` functions do likewise."""
    random = np.random.default_rng(0)
    x = random.normal(size=(ROWS, 20))
    _write(path, x, y=(random.logistic(size=ROWS) < x @ random.normal(0, 0.3, 20) - 0.5).astype(int))
    return f'[[model]]\nformula = "y ~ {_terms(20)}"\nfamily = "binomial"'


def write_panel(path: Path, rows: int = ROWS) -> str:
    random = np.random.default_rng(0)
    unit, x = random.permutation(rows) // 4, random.normal(size=(rows, 5))
    y = x.sum(axis=1) + random.normal(size=rows // 4)[unit] + random.normal(size=rows)
    _write(path, x, y=y, id="P" + pl.Series(unit * 7919).cast(pl.String).str.zfill(11))
    return f'[[model]]\nformula = "y ~ {_terms(5)}"\neffects = "fixed"\nunit = "id"\ncluster = "id"'


def write_levels(path: Path) -> str:
    """Write outcomes of three kinds, and give the plan's levels alone."""
    random, rows = np.random.default_rng(0), 300_000
    x, level = random.normal(size=(rows, 10)), random.integers(200, size=rows)
    eta = x @ random.normal(0, 0.3, 10)
    count, eta = random.negative_binomial(2, 2 / (2 + np.exp(eta))), eta + random.normal(0, 0.5, 200)[level]
    y, z = (random.logistic(size=rows) < eta).astype(int), eta + random.normal(size=rows)
    _write(path, x, g=level, y=y, z=z, count=count)
    return f"levels.g = {list(range(200))}"


COX = f"Surv(time, status) ~ {_terms(10)} + strata(centre)"


def write_survival(path: Path) -> str:
    random = np.random.default_rng(0)
    x, centre = random.normal(size=(ROWS, 10)), random.integers(1, 11, ROWS)
    death = random.exponential(500 * np.exp(-x @ random.normal(0, 0.2, 10) - centre / 10))
    end = random.uniform(100, 1_500, ROWS)
    _write(path, x, time=np.ceil(np.minimum(death, end)).astype(int), status=(death < end).astype(int), centre=centre)
    return f'levels.centre = {list(range(1, 11))}\n[[model]]\nformula = "{COX.replace("centre", "@site, centre")}"'


def _local(lab: Lab, name: str, plan: str) -> tuple[str, ...]:
    (lab.folder / f"{name}.toml").write_text(plan)
    return "-m", "gramfed", "local", "--data", f"{name}.csv", "--plan", f"{name}.toml", "--json"


def _versus(
    lab: Lab, work: str, ours: Sequence[str], peers: Mapping[str, Sequence[object]], turns: int = 7
) -> list[tuple[str, ...]]:
    """Race gramfed against some peers, each of which must find the same coefficient and standard error."""
    result = json.loads(lab.python(*ours).ends().out)
    model = result["models"]["main"]
    found = [model[key][model["terms"].index("x1")] for key in ("coef", "se")]

    def run(command: Sequence[object]) -> None:
        printed = lab.python(*command, interpreter=()).ends(seconds=600).out.split()
        if not all(map(partial(math.isclose, rel_tol=1e-3), map(float, printed), found)):
            raise RuntimeError(f"{command} gives {printed}, and gramfed {found}.")

    times = race({"": lambda: lab.python(*ours).ends()} | {name: partial(run, peers[name]) for name in peers}, turns)
    own = f"{peak(lab, *ours):,.0f} MB", str(result["rounds"])
    return [(work, name, ratio(times[name], times[""]), *own) for name in peers]


def _with_levels(lab: Lab, python: object) -> list[tuple[str, ...]]:
    levels, terms, size = write_levels(lab.folder / "d.csv"), _terms(10), "300,000 × 10"

    def ours(formula: str, setting: str) -> tuple[str, ...]:
        return _local(lab, "d", f'{levels}\n[[model]]\nformula = "{formula}"\n{setting}')

    glum = {"glum": (python, PEERS / "logistic_levels.py", "d.csv")}
    fixest = {"pyfixest": (python, PEERS / "robust.py", "d.csv", f"z ~ {terms} + C(g)")}
    mass = {"MASS": ("Rscript", PEERS / "negative_binomial.R", "d.csv", f"count ~ {terms}")}
    return [
        *_versus(lab, f"Logistic, {size} and 200 levels", ours(f"y ~ {terms} + g", 'family = "binomial"'), glum),
        *_versus(lab, f"Linear, HC1, {size} and 200 levels", ours(f"z ~ {terms} + g", 'errors = "hc1"'), fixest, 3),
        *_versus(lab, f"Negative binomial, {size}", ours(f"count ~ {terms}", 'family = "negative-binomial"'), mass, 3),
    ]


def models(_: Path) -> None:
    rows, python = [], peer_python()
    with temporary_lab() as lab:
        ours = _local(lab, "a", write_logistic(lab.folder / "a.csv"))
        rows += _versus(lab, "Logistic, 1,000,000 × 20", ours, {"glum": (python, PEERS / "logistic.py", "a.csv")})
        ours = _local(lab, "b", write_panel(lab.folder / "b.csv"))
        peers = {"pyfixest": (python, PEERS / "fixed_effects.py", "b.csv", f"y ~ {_terms(5)}")}
        rows += _versus(lab, "Fixed effects, clustered, 1,000,000 × 5, 250,000 shuffled text ids", ours, peers)
        ours = _local(lab, "c", write_survival(lab.folder / "c.csv"))
        peers = {
            "survival": ("Rscript", PEERS / "cox.R", "c.csv", COX),
            "lifelines": (python, PEERS / "cox.py", "c.csv"),
        }
        rows += _versus(lab, "Cox, 1,000,000 × 10, ten strata", ours, peers, 3)
        rows += _with_levels(lab, python)
    print_table(("work", "peer", "its time over gramfed's", "gramfed's peak memory", "rounds"), rows)


def growth(_: Path) -> None:
    with temporary_lab() as lab:
        plans = {name: write_panel(lab.folder / f"{name}.csv", int(name)) for name in ("2000000", "200000")}
        runs = {name: _local(lab, name, plan) for name, plan in plans.items()}
        times = race({name: lambda run=run: lab.python(*run).ends() for name, run in runs.items()}, 5)
    print_table(("those fixed effects", "time"), [("2,000,000 rows over 200,000", ratio(*times.values()))])
