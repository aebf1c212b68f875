"""What a site makes of a query's rows, however they are cut into blocks."""

import numpy as np
import pandas as pd
import pytest

from gramfed import Moments
from gramfed_core.data.design import Catalogue
from gramfed_core.data.rows import Rows
from gramfed_core.data.schema import Schema
from gramfed_core.engine.collectors import feed
from gramfed_core.engine.evaluation import Evaluator
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, Tally, Transform
from gramfed_core.errors import DataError
from gramfed_core.frozen import frozen
from gramfed_core.moments import codec

X = Columns((Catalogue({}).number("x", "x"),))


class Table:
    def __init__(self, *blocks):
        self.blocks = blocks

    def scan(self, collectors):
        rows = (
            Rows(np.array(block, float)[:, None], {}, {}, lambda row, i=i: f"block {i}, row {row}")
            for i, block in enumerate(self.blocks)
        )
        return feed(Schema(numbers=("x",)), rows, collectors)


def total(query, *blocks):
    [totals], _ = Evaluator(Table(*blocks), "exact").totals([query])
    return query.decode(codec.encode(totals.parts))[0]


class Median(Transform):
    at_once, columns = True, X

    def describe(self):
        return "the median"

    def apply(self, block, site):
        x = block.column(X.features[0])
        block.require(x >= 0, "x", "is negative.")
        return np.array([[np.median(x)]]), None


@frozen
class Whole(Tally):
    columns, width = X, 3

    def describe(self):
        return "the rows at 1, 2 and 3"

    def cells(self, block, site):
        return block.column(X.features[0]).astype(int) - 1


def test_a_transform_can_take_all_rows_at_once():
    query = Query(Median(), shape=Shape.SUMS)
    assert total(query, [1, 2], [30], [40, 50]).total() == [30]
    with pytest.raises(DataError, match="block 2, row 1"):
        total(query, [1, 2], [30], [40, -50])


def test_a_tally_adds_up_its_blocks_and_skips_a_row_with_no_cell():
    assert total(Query(Whole(), shape=Shape.COUNTS), [1, 0, 1], [3, 1]).tolist() == [3, 0, 1]


def test_two_threads_sum_a_long_table_as_one_would():
    x = np.random.default_rng(0).normal(2, 1, 200_000)
    blocks = np.split(x, 20)
    assert total(Query(X), *blocks) == Moments.of(pd.DataFrame({"x": x}), precision="exact")
    counts = total(Query(Whole(), shape=Shape.COUNTS), *np.split(x.clip(0, 3), 20))
    assert counts.tolist() == np.histogram(x, [1, 2, 3, np.inf])[0].tolist()


@pytest.mark.parametrize("block", [10, 11, 19])
def test_a_refusal_comes_from_either_thread(block):
    blocks = np.ones((20, 10_000))
    blocks[block, 7] = -1
    with pytest.raises(DataError, match=f"block {block}, row 7"):
        total(Query(Columns((), X.features[0]), shape=Shape.SUMS), *blocks)
