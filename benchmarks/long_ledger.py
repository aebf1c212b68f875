"""A site's work for one question, after 1,000 earlier studies and with none."""

import itertools
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gramfed_client.earlier_studies import stored_matrices
from gramfed_client.home import Home
from gramfed_core.plan import plan_from, plan_text
from timing import print_table, race, ratio

STUDIES, ENTRIES = 1_000, 10_000
ROWS, COLUMNS = 5_000, [f"x{j}" for j in range(14)]
LEVELS = {"arm": ["a", "b", "c"]}


def _table(site: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(site)
    return {name: random.normal(size=ROWS) for name in COLUMNS} | {"arm": random.choice(LEVELS["arm"], ROWS)}


def ledger(_: Path) -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support.memory import Board, Site, finish

    def plan(terms: Sequence[str]) -> dict[str, Any]:
        return {"levels": LEVELS, "model": [{"formula": f"x0 ~ arm + {' + '.join(terms)}"}]}

    asked = itertools.cycle(itertools.combinations(COLUMNS[1:], 6))

    def ask(sites: list[Site]) -> None:
        finish(Board("abc", **plan(next(asked))), sites)

    def age(sites: list[Site]) -> None:
        """Fill the sites' ledgers with earlier studies: real records of other matrices, and copies of the other
        entries."""
        ask(sites)
        for site in sites:
            join, sums, result = (
                {key: each[key] for key in each.keys() - {"hash"}} for each in site.home.ledger.entries()
            )
            with site.home.db.transaction():
                for number, terms in zip(range(STUDIES), itertools.combinations(COLUMNS[1:], 5), strict=False):
                    stated = plan_from(plan(terms), sites=[each.name for each in sites])
                    matrix = stored_matrices(site.home.db, {0: site.prepared(stated).before_joining().matrix})
                    entries = [join | {"plan": plan_text(stated)}, sums | {"matrices": {str(number): matrix}}]
                    for entry in [*entries, *[result] * (ENTRIES // STUDIES - 2)]:
                        site.home.ledger.append(**entry | {"study_id": str(number)})

    def reopened(sites: list[Site]) -> None:
        for site in sites:
            site.home.db.close()
            site.home = Home(site.home.folder)
            site.home.db.query("PRAGMA synchronous=OFF")
        ask(sites)

    with tempfile.TemporaryDirectory() as folder:
        new, old = ([Site(name, _table(i), Path(folder, kind)) for i, name in enumerate("abc")] for kind in ("n", "o"))
        age(old)
        times = race(
            {
                "new": lambda: ask(new),
                "old": lambda: ask(old),
                "new, opened": lambda: reopened(new),
                "old, opened": lambda: reopened(old),
            },
            turns=10,
        )
    print_table(
        [
            "a linear model at three sites",
            f"time after {STUDIES:,} studies and {ENTRIES:,} entries, over that in new homes",
        ],
        [
            ["the sites stay online", ratio(times["old"], times["new"])],
            ["each opens its home afresh", ratio(times["old, opened"], times["new, opened"])],
        ],
    )
