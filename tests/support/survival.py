"""The trial of tests/analyses/survival/make_answers.R, and R's answers."""

import gzip
import json

import pandas as pd

import gramfed
from support.data import ROOT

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
