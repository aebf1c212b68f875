"""`Folds`: which rows a model's checks hold out together, and its queries without one fold."""

from dataclasses import replace
from typing import Self

import numpy as np

from gramfed_core.analyses.effects.exposure import refusal
from gramfed_core.analyses.specification import Method
from gramfed_core.array_types import Integers
from gramfed_core.data.features import SITE, Block, Feature, Piece
from gramfed_core.data.rows import SOURCE_SHIFT
from gramfed_core.data.variable import Variable
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted
from gramfed_core.estimation.group import Group
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, whose multiples spread evenly


def _dealt(numbers: Integers, count: int) -> Integers:
    """Deal each run of `count` numbers to the folds, starting at a fold that follows no short cycle."""
    starts = ((numbers // count).astype(np.uint64) * _GOLDEN) >> np.uint64(33)
    return np.asarray((numbers + starts.astype(np.int64)) % count)


@frozen
class Folds:
    """The levels of a category or, with none, `count` groups of whole clusters or of rows."""

    count: int
    category: Variable | None = None
    cluster: Group = Group()

    @classmethod
    def planned(cls, method: Method) -> Self:
        stated = method.stated.folds
        if isinstance(stated, int):
            groups = (each for each in (method.unit, *method.clusters) if each.column not in ("", SITE))
            return cls(stated, cluster=next(groups, Group()))
        category = method.scope.catalogue.vocabulary.named(stated)
        if len(category.levels) < 2:
            raise refusal(method, f'`folds` takes a number, a column under [levels], or "{SITE}" with several sites.')
        for term in (each for each in method.categories.levels if each.columns == category.columns):
            raise refusal(
                method,
                f"a fit without one level of {quoted(stated)} cannot predict that level, since {quoted(term.name)} "
                "is a term. Drop the term, or give `folds` a number.",
            )
        return cls(len(category.levels), category)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The categories that `of` reads."""
        return (self.category,) if self.category else tuple(f.pieces[0].variable for f in self.cluster.indicators[:1])

    @property
    def labels(self) -> tuple[str, ...]:
        """The site's own columns of groups that `of` reads."""
        return (self.cluster.column,) if self.cluster.column and not self.cluster.is_shared else ()

    def of(self, block: Block) -> Integers:
        """Return each row's fold. With no category, it follows from the row's or its cluster's place in the data."""
        if self.category:
            return block.column(Feature((Piece(self.category, name=self.category.name),))).astype(np.int64)
        if not self.cluster.column:
            return _dealt(np.asarray(block.rows.places) % (1 << SOURCE_SHIFT), self.count)
        # Each site starts its own clusters at another fold, or a few clusters would all go to the first folds.
        start = 0 if self.cluster.is_shared else block.schema.site or 0
        return (_dealt(self.cluster.ids(block).astype(np.int64), self.count) + start) % self.count

    def without(self, fold: int, query: Query) -> Query:
        return replace(query, transform=WithoutFold(query.transform, self, fold))


@frozen
class WithoutFold(Transform):
    """Another transform of single rows, in which those of one fold have the weight 0."""

    inner: Transform
    folds: Folds
    fold: int

    @property
    def columns(self) -> Columns:
        return self.inner.columns

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.folds.variables

    @property
    def labels(self) -> tuple[str, ...]:
        return self.folds.labels

    @property
    def width(self) -> int:
        return self.inner.width

    def describe(self) -> str:
        folds = (
            f"level of {quoted(self.folds.category.name)}" if self.folds.category else f"of {self.folds.count} folds"
        )
        return f"{self.inner.describe()}, without each {folds} in turn"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, weights = self.inner.apply(block, site)
        return rows, (self.folds.of(block) != self.fold) * (1.0 if weights is None else weights)
