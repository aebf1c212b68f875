"""A model's categories: which levels have no row, and how one level's column follows from the others'."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field

from gramfed_core.array_types import Floats
from gramfed_core.data.features import Feature, Piece, level_pieces
from gramfed_core.data.variable import Variable
from gramfed_core.frozen import frozen
from gramfed_core.moments.combine import Combination
from gramfed_core.moments.fixed import ONE, Fixed
from gramfed_core.names import listed, quoted

NO_SHARE = 1e-13  # of the total weight: what the rounding of the sums can leave of nothing


@frozen
class EmptyLevels:
    """The levels that no row has. The model is coded as if the plan had not listed them, as in R."""

    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by category
    references: dict[str, str] = field(default_factory=dict)  # what takes the place of an empty first level
    omitted: frozenset[int] = frozenset()  # the regressors that this coding lacks
    shares: dict[str, dict[str, float]] = field(default_factory=dict)  # of the total weight, by category and level

    def counts(self, n: int) -> dict[str, dict[str, int]]:
        """Return the rows of each level, for the categories whose shares are those of n rows with no weights."""
        return {
            name: {level: round(n * share) for level, share in shares.items()}
            for name, shares in self.shares.items()
            if all(abs(n * share - round(n * share)) < 1e-4 for share in shares.values())
        }

    def warnings(self) -> list[str]:
        return [
            f"No row has {listed(map(quoted, labels))} in {quoted(name)}, so the model leaves "
            f"{'that level' if len(labels) == 1 else 'those levels'} out."
            + (f" The reference level is {quoted(self.references[name])}." if name in self.references else "")
            for name, labels in self.labels.items()
        ]


def is_flag(gram: Fixed, place: int) -> bool:
    """Whether a column of [1 X] has the moments of one that is only 0 or 1: its sum is its sum of squares."""
    return math.isclose(gram[0, place] / ONE, gram[place, place] / ONE, rel_tol=NO_SHARE)


def _term(feature: Feature) -> frozenset[Variable]:
    return frozenset(piece.variable for piece in feature.pieces)


class Categories:
    """The categories among some regressors. A term's columns without a level are some of its columns with it."""

    def __init__(self, regressors: Sequence[Feature]) -> None:
        self._regressors = regressors
        self.levels: dict[Variable, list[Piece]] = {}
        for piece in (piece for feature in regressors for piece in feature.pieces):
            if piece.level is not None and (variable := piece.variable) not in self.levels:
                self.levels[variable] = level_pieces(variable)
        # The indicators that are no regressors, since their category is in interactions alone.
        indicators = [Feature((piece,)) for pieces in self.levels.values() for piece in pieces[1:]]
        known = set(regressors)
        self.uncounted = tuple(feature for feature in indicators if feature not in known)

    def shares(self, means: Floats, features: Sequence[Feature] | None = None) -> dict[Feature, float]:
        """Return the means by feature, from moments that begin with the regressors or with `features`."""
        return dict(zip(features or self._regressors, means.tolist(), strict=False))

    def empty(self, shares: Mapping[Feature, float]) -> EmptyLevels:
        """Find the empty levels from their indicators' means. A category with no means is taken to have none."""
        absent: dict[Variable, list[int]] = {}
        first: dict[Variable, int] = {}
        by_level: dict[str, dict[str, float]] = {}
        for variable, pieces in self.levels.items():
            if Feature((pieces[1],)) in shares:
                others = [shares[Feature((piece,))] for piece in pieces[1:]]
                by_level[variable.name] = dict(zip(variable.levels, [1 - sum(others), *others], strict=True))
                if empty := [i for i, share in enumerate(by_level[variable.name].values()) if share < NO_SHARE]:
                    absent[variable], first[variable] = empty, min(set(range(len(pieces))) - set(empty))
        in_full = {(_term(each), p.variable) for each in self._regressors for p in each.pieces if p.level == 0}

        def is_lacking(feature: Feature, piece: Piece) -> bool:
            is_reference = piece.level == first[piece.variable] and (_term(feature), piece.variable) not in in_full
            return is_reference or piece.level in absent[piece.variable]

        return EmptyLevels(
            {v.name: tuple(v.levels[i] for i in levels) for v, levels in absent.items()},
            {v.name: v.levels[level] for v, level in first.items() if level},
            frozenset(
                place
                for place, feature in enumerate(self._regressors)
                if any(is_lacking(feature, piece) for piece in feature.pieces if piece.variable in absent)
            ),
            by_level,
        )

    def combiner(self, place_of: Callable[[Feature], int | None]) -> Callable[[Feature], Combination | None]:
        """Return a function that writes a feature in the columns at hand, if it can.

        A first level is 1 less the other levels. `place_of` gives a feature's place in [1 X], where the constant
        is the product of no pieces.
        """
        known: dict[Feature, Combination | None] = {}

        def expanded(feature: Feature, first: Piece) -> Combination | None:
            rest = tuple(piece for piece in feature.pieces if piece != first)
            total: dict[int, int] = {}
            for pieces in (rest, *((*rest, other) for other in self.levels[first.variable][1:])):
                if (part := combination(Feature(pieces))) is None:
                    return None
                for place, times in part.items():
                    total[place] = total.get(place, 0) + (times if pieces is rest else -times)
            return total

        def combination(feature: Feature) -> Combination | None:
            if feature not in known:
                if (place := place_of(feature)) is not None:
                    known[feature] = {place: 1}
                else:
                    ways = (expanded(feature, piece) for piece in feature.pieces if piece.level == 0)
                    known[feature] = next(filter(None, ways), None)
            return known[feature]

        return combination
