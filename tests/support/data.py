"""Synthetic tables."""

from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[2]
HOSPITALS = ROOT / "examples" / "hospitals"
LEVELS = {"arm": ["a", "b", "c"]}


def patients(site, rows=120):
    """An unbalanced, unsorted panel with uneven noise. Wards are named alike at every site; `unit` is not."""
    random = np.random.default_rng(site)
    ward = random.integers(12, size=rows)
    x, z, arm = random.normal(site, 1, rows) + ward / 6, random.uniform(1, 4, rows), random.integers(3, size=rows)
    effect = random.normal(0, 1.5, 12)[ward]
    return pd.DataFrame(
        {
            "y": 3 + 2 * x - z + arm + effect + random.normal(0, 1, rows) * z,
            "x": x,
            "z": z,
            "arm": np.array(LEVELS["arm"])[arm],
            "w": random.uniform(0.5, 2, rows),
            "died": (random.random(rows) < 1 / (1 + np.exp(-(0.3 * x - 0.4 * z + 0.3 * arm)))).astype(int),
            "visits": random.poisson(np.exp(0.2 * x + 0.1 * z)),
            "ward": [f"ward-{k}" for k in ward],
            "unit": ward + 100 * site,
            "place": f"p{site}",
        }
    )


def numbers(site, rows=60, width=3):
    return pd.DataFrame(np.random.default_rng(site).normal(site, 1, (rows + site, width))).add_prefix("v")


def write_sites(folder, names, make=numbers):
    """NAME.csv for each site. Returns the tables."""
    tables = {name: make(i) for i, name in enumerate(names)}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return tables


def pooled(tables):
    return pd.concat(tables.values() if isinstance(tables, dict) else tables, ignore_index=True)
