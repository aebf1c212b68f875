"""The error that differential privacy adds: with shared noise, on pooled rows, in full at each site, and a peer's."""

import json
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import gramfed
from commands import peer_python
from gramfed_core.result import Result
from noisy_people import ANALYSES, RANGES, TERMS, labelled, people, private_plan, run, seeded_sampler
from timing import print_table

ROWS, SITES, EPSILON, RUNS = 5_000, 10, 3, 100


def _estimates(kind: str, result: Result) -> np.ndarray:
    if kind == "covariance":
        return result.correlation[np.triu_indices(len(result.columns), 1)]
    if kind == "table":
        return np.concatenate([result.tables["one"].columns[name].mean[:2] for name in ("age", "bmi")])
    return result.curves["km"].survival.ravel() if kind == "curve" else result.models["main"].coef[1:]


def _standard_errors(kind: str, exact: Result) -> np.ndarray:
    if kind == "covariance":
        return (1 - _estimates(kind, exact) ** 2) / ROWS**0.5
    if kind == "table":
        table = exact.tables["one"]
        return np.concatenate([table.columns[name].sd[:2] / np.sqrt(table.n[:2]) for name in ("age", "bmi")])
    return exact.curves["km"].se.ravel() if kind == "curve" else exact.models["main"].se[1:]


def _peer(kind: str, table: dict[str, np.ndarray]) -> np.ndarray:
    """Return diffprivlib's slopes. It gets the same ranges, and the columns scaled to them, which suits it best."""
    names = [*TERMS.split(" + "), "sbp" if kind == "linear" else "ill"]
    low, high = np.array([RANGES.get(name, [0, 1]) for name in names]).T
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.npy")
        np.save(path, 2 * (np.column_stack([table[name] for name in names]) - low) / (high - low) - 1)
        script = Path(__file__).parent / "peers" / "private_models.py"
        slopes = json.loads(subprocess.check_output([peer_python(), script, kind, path, str(EPSILON), str(RUNS)]))
    reach = (high - low) / 2
    return np.array(slopes) / reach[:-1] * (reach[-1] if kind == "linear" else 1)


def noise(_: Path) -> None:
    """Print how far noisy estimates lie from the exact ones: the root mean square, in standard errors."""
    table = people(0, ROWS)
    table |= {name: table[name].clip(*ends) for name, ends in RANGES.items()}
    lines = []
    for kind in ANALYSES:
        plan = private_plan(kind, epsilon=EPSILON)
        exact = gramfed.local([labelled(table)], {key: value for key, value in plan.items() if key != "privacy"})
        ways = ((SITES, SITES - 1), (1, 1), (SITES, 1))  # the sites, and how many make the whole noise
        with mock.patch("gramfed_core.disclosure.noise.add_noise", seeded_sampler(0)):
            found = [np.array([_estimates(kind, run(plan, table, *way)) for _ in range(RUNS)]) for way in ways]
        found += [_peer(kind, table)] if "model" in plan else []
        distances = ((each - _estimates(kind, exact)) / _standard_errors(kind, exact) for each in found)
        shared, pooled, full, *peer = (float(np.sqrt(np.mean(each**2))) for each in distances)
        figures = shared, shared / pooled, shared / full
        lines.append([kind, *(f"{each:.2f}" for each in figures), f"{peer[0]:.2f}" if peer else ""])
    print(f"Differential privacy: {ROWS:,} rows, {SITES} sites, ε = {EPSILON}, δ = 1e-6, {RUNS} runs\n")
    print_table(["analysis", "error", "÷ pooled", "÷ full noise at each site", "diffprivlib's error"], lines)
