"""How often rule 6 refuses ordinary work: monthly reports on a growing file, and one question after another."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from gramfed_client.earlier_studies import SentStudy
from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import LocalSource
from gramfed_client.sources import Table
from gramfed_core.disclosure.policy import Policy
from gramfed_core.plan import plan_from, plan_text
from timing import print_table

SITES = 20
VALUES = ["age", "sbp", "bmi", "crp", "ldl", "score"]


def cohort(seed: int, rows: int, rare: float = 0.3) -> pd.DataFrame:
    """Synthetic patients, with values as a clinic records them."""
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": random.normal(62, 12, rows).round(),
            "sbp": random.normal(135, 18, rows).round(),
            "bmi": random.normal(27, 4, rows).round(1),
            "crp": random.lognormal(1, 0.8, rows).round(1),
            "ldl": random.normal(3.2, 0.9, rows).round(2),
            "score": random.integers(1, 6, rows),
            "male": random.integers(2, size=rows),
            "flag": (random.random(rows) < rare).astype(int),
        }
    )


def verdicts(studies: Iterable[tuple[pd.DataFrame, list[str]]]) -> Iterator[str]:
    """Put studies to one site in turn. Yield "sent", or what the first objection is about."""
    ledger: list[SentStudy] = []
    for number, (table, columns) in enumerate(studies):
        plan = plan_from({"columns": columns})
        decision = PreparedData(LocalSource(Table([table])), plan, Policy()).before_joining(ledger)
        if decision.objections:
            first = decision.objections[0]
            is_small = re.search("could be worked out", first.problem)
            yield "rules 1 to 5" if first.rule != "allow_repeat = false" else "too small" if is_small else "its content"
        else:
            sites = dict.fromkeys(plan.roster.sites, "")
            ledger.append(
                SentStudy(str(number), "", sites, plan_text(plan), (), columns, "matrix", {0: decision.matrix})
            )
            yield "sent"


def monthly(rows: int, rare: float) -> Iterator[str]:
    for site in range(SITES):
        table = cohort(site, 12 * rows, rare)
        yield from verdicts((table[: month * rows], list(table)) for month in range(1, 13))


def questions(rows: int, missing: float, *, require: bool = False) -> Iterator[str]:
    """Twenty covariances of four columns each. Three columns lack values at random."""
    for site in range(SITES):
        random, table = np.random.default_rng(site), cohort(site, rows)
        for name in ("bmi", "crp", "ldl"):
            table[name] = table[name].mask(random.random(rows) < missing)
        table = table.dropna() if require else table
        yield from verdicts((table, list(random.choice(list(table), 4, replace=False))) for _ in range(20))


def row(name: str, found: Iterable[str]) -> list[Any]:
    counts = collections.Counter(found)
    return [
        name,
        *(f"{counts[key] / counts.total():.0%}" for key in ("sent", "too small", "its content", "rules 1 to 5")),
    ]


if __name__ == "__main__":
    reports = (
        row(f"12 monthly reports of {rows} rows, a flag in {rare:.0%}", monthly(rows, rare))
        for rows, rare in ((100, 0.3), (100, 0.02), (30, 0.3), (15, 0.3))
    )
    asked = (
        row(f"20 questions on {rows:,} rows, {missing:.0%} missing", questions(rows, missing))
        for rows, missing in ((500, 0), (500, 0.01), (500, 0.1), (5_000, 0.1))
    )
    print_table(
        ["work", "sent", "a piece is too small", "a piece breaks rules 2 to 5", "the matrix breaks rules 1 to 5"],
        list(
            itertools.chain(
                reports, asked, [row("the same on 500 rows, with `require`", questions(500, 0.1, require=True))]
            )
        ),
    )
