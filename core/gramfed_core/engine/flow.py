"""`Flow`: how many rows the sites had before any was dropped, and which columns cost them."""

from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Integers
from gramfed_core.frozen import frozen
from gramfed_core.names import listed

DESCRIPTION = "the number of rows before any is dropped, and the number of missing values in each column"


@frozen
class Flow:
    """The pooled rows, and each column's missing values. A count is None if a site's `min_cell` withheld it."""

    rows: int
    missing: dict[str, int | None]

    def largest_first(self) -> list[tuple[str, int | None]]:
        """Return the columns that lack any value, with their counts."""
        return sorted((item for item in self.missing.items() if item[1] != 0), key=lambda item: -(item[1] or 0))

    def describe(self, most: int = 12) -> str:
        """Return the missing counts, the largest first; empty if there is none."""
        some = self.largest_first()
        return listed((f"{name} {'(few)' if count is None else f'{count:,}'}" for name, count in some), most)


def site_counts(rows: int, missing: Sequence[int], withheld: Sequence[bool]) -> Integers:
    """Return a site's rows and each column's missing count, then a 1 for each of those that it withholds."""
    return np.concatenate([np.where(withheld, 0, [rows, *missing]), withheld]).astype(np.int64)


def flow_length(columns: Sequence[str]) -> int:
    return 2 * (1 + len(columns))


def read_flow(totals: Integers, columns: Sequence[str]) -> Flow | None:
    (rows, *missing), (rows_withheld, *withheld) = totals.reshape(2, -1).tolist()
    shown = [None if held else count for count, held in zip(missing, withheld, strict=True)]
    return None if rows_withheld else Flow(rows, dict(zip(columns, shown, strict=True)))
