"""The trial of tests/analyses/survival/make_answers.R, and R's answers."""

import gzip
import json

import numpy as np
import pandas as pd

import gramfed
from support.data import ROOT
from support.threads import all_contribute

_STORED = json.loads(gzip.decompress((ROOT / "tests" / "analyses" / "survival" / "answers.json.gz").read_bytes()))
MODELS, CURVES, LEVELS = _STORED["models"], _STORED["curves"], _STORED["levels"]
ROWS = pd.DataFrame(_STORED["rows"])
LARGE = ROWS[ROWS.site != 4]  # without the site of four rows


def sites_of(rows):
    return [part for _, part in rows.groupby("site")]


def plan_of(**tables):
    return {"levels": LEVELS, **{key: [table] for key, table in tables.items()}}


def analyse(rows=ROWS, **tables):
    return gramfed.local(sites_of(rows), plan_of(**tables))


def cox(formula, rows=ROWS, **keys):
    result = analyse(rows, model={"formula": formula, **keys})
    assert not result.failed
    return result.models["main"]


def curve(formula, rows=ROWS, **keys):
    return analyse(rows, curve={"name": "km", "formula": formula, **keys}).curves["km"]


def trusted_study(lab, tables, plan):
    """Run a real study whose sites trust the members and relax nothing else. `plan` is TOML without `sites`."""
    named, policy = {f"site{place}": table for place, table in enumerate(tables)}, lab.folder / "policy.toml"
    policy.write_text('trust = "members"')
    coordinator = lab.coordinator(f"sites = {list(named)}\n{plan}")
    all_contribute(lab, named, policy=policy)
    coordinator.ends()
    return gramfed.load(lab.folder / "study")


def close(found, expected):
    np.testing.assert_allclose(np.array(found, dtype=float), np.array(expected, dtype=float), 1e-11)


def assert_curve_equals(found, case):
    """Compare a curve with R's answers."""
    for key in ("times", "sizes", "at_risk", "events", "survival", "se"):
        close(getattr(found, key), case[key])
    close(found.ci, np.stack([case["low"], case["high"]], axis=-1))
    close(np.column_stack([found.median, found.median_ci]), case["median"])
    close(found.logrank and found.logrank.chisq, case["logrank"])
