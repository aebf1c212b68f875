"""Rule 3, dominance: no combination of columns may rest on one person, or on a few.

A person's leverage is the largest share of any combination's sum of squares that their rows carry. Where a combination
is 0 for all but a few people, taking those out lowers the rank. Their leverages are high, so the test takes out the
person of highest leverage, again and again.
"""

from dataclasses import dataclass

import numpy as np

from gramfed_core.array_types import Floats, Integers, Keys
from gramfed_core.disclosure.numbers import PERSON_SHIFT, Chunk, Numbers
from gramfed_core.disclosure.profile import Profile
from gramfed_core.frozen import frozen
from gramfed_core.moments.fast import FastSums

_ALL = 1 - 1e-7  # a leverage of 1, but for rounding
_CANDIDATE_CELLS = 4_000_000  # of the rows of highest leverage, among which people are taken out


@frozen
class Dominance:
    """A combination that one person dominates, or that rests on a few."""

    columns: list[int]  # those that make it, the most telling first
    leverage: float = 1.0
    where: str = ""  # the one person's file and line


@dataclass
class _Candidates:
    """The rows of highest leverage, in coordinates in which the Gram matrix of all rows is the identity."""

    rows: Floats
    people: Keys
    leverage: Floats  # of each row's person, added over their rows
    where: dict[int, str]  # of the people above the limit

    def best(self) -> "_Candidates":
        kept = np.argsort(-self.leverage, kind="stable")[: _CANDIDATE_CELLS // self.rows.shape[1]]
        return _Candidates(self.rows[kept], self.people[kept], self.leverage[kept], self.where)

    def __add__(self, other: "_Candidates") -> "_Candidates":
        people, leverage = np.append(self.people, other.people), np.append(self.leverage, other.leverage)
        return _Candidates(np.vstack([self.rows, other.rows]), people, leverage, self.where | other.where).best()


class Span:
    """The combinations of the constant and some columns, each column centred and scaled to length 1."""

    def __init__(self, numbers: Numbers, profile: Profile, columns: Integers) -> None:
        self._numbers, self._parts = numbers, profile.parts
        whole = FastSums(numbers.sent)
        for part in profile.parts:
            whole.merge(part)
        count, self._mean, variance = whole.summary()
        self._columns = columns = columns[variance[columns] > 0]
        self._scale = 1 / np.sqrt(count * np.append(1.0, variance[columns]))
        self._gram = self._gram_of(whole)
        # A combination shorter than this is the rounding of the values, and no difference between people.
        self._noise = 1e-13 * np.append(1.0, np.sqrt(1 + self._mean[columns] ** 2 / variance[columns]))

    def _gram_of(self, sums: FastSums) -> Floats:
        kept = np.append(0, self._columns + 1)
        return np.asarray(sums.about(self._mean)[np.ix_(kept, kept)] * np.outer(self._scale, self._scale))

    def _rows(self, chunk: Chunk) -> Floats:
        centred = chunk.values[:, self._columns] - self._mean[self._columns]
        return np.asarray(np.column_stack([np.ones(len(chunk)), centred]) * self._scale)

    def _is_clear(self, limit: float, removals: int) -> bool:
        """Say whether the parts' matrices prove both tests, so that the rows need not be read again.

        Nobody's leverage exceeds their part's. And if more parts have full rank than people are taken out, one of
        those parts is left whole.
        """
        if len(self._parts) <= max(removals, 1):
            return False
        grams = list(map(self._gram_of, self._parts))
        is_bounded = limit >= 1 or all(_is_definite(limit * self._gram - gram) for gram in grams)
        return is_bounded and (not removals or sum(map(_is_definite, grams)) > removals)

    def _whitener(self) -> Floats:
        """Return W such that a row z has the leverage |zW|².

        If columns are nearly collinear, their Gram matrix rounds away a difference that the rows' QR factors keep.
        """
        if _is_definite(self._gram):
            inverse = np.linalg.inv(np.linalg.cholesky(self._gram)).T
            if abs(inverse).max() < 1e3:
                return np.asarray(inverse)

        def factor(*rows: Floats) -> Floats:
            return np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))

        triangle = self._numbers.fold(lambda chunk: factor(self._rows(chunk)), factor)
        _, lengths, directions = np.linalg.svd(triangle, full_matrices=False)
        is_real = lengths > abs(directions) @ self._noise
        return np.asarray(directions[is_real].T / lengths[is_real])

    def _blamed(self, combination: Floats) -> list[int]:
        pull = abs(combination[1:])
        order = np.argsort(-pull, kind="stable")
        return [int(column) for column in self._columns[order[pull[order] >= 0.3 * pull.max(initial=0)]]]

    def dominance(self, limit: float, removals: int) -> Dominance | None:
        """Find a person of leverage above `limit`, or a combination that is lost with `removals` people."""
        if not len(self._columns) or self._is_clear(limit, removals):
            return None
        whitener = self._whitener()

        def look(chunk: Chunk) -> _Candidates:
            rows, people = self._rows(chunk) @ whitener, chunk.keys.current >> np.uint64(PERSON_SHIFT)
            leverage = np.add.reduceat(np.einsum("ij,ij->i", rows, rows), chunk.starts)
            where = {int(people[row]): chunk.where(int(row)) for row in chunk.starts[leverage > limit]}
            return _Candidates(rows, people, leverage[chunk.person], where).best()

        found: _Candidates = self._numbers.fold(look, _Candidates.__add__)
        for person in dict.fromkeys(found.people[found.leverage > limit].tolist() if limit < 1 else ()):
            _, lengths, directions = np.linalg.svd(found.rows[found.people == person], full_matrices=False)
            if lengths[0] ** 2 > limit:
                return Dominance(self._blamed(whitener @ directions[0]), min(lengths[0] ** 2, 1), found.where[person])
        lost = _lost_combination(found, whitener, removals)
        return None if lost is None else Dominance(self._blamed(lost))


def _lost_combination(found: _Candidates, whitener: Floats, removals: int) -> Floats | None:
    rows, person = found.rows, np.unique(found.people, return_inverse=True)[1]
    for left in range(removals, 0, -1):
        leverage = np.bincount(person, np.einsum("ij,ij->i", rows, rows))
        if np.sort(leverage)[-left:].sum() < _ALL:  # the people of a lost combination have leverages that add to 1
            return None
        is_out = person == leverage.argmax()
        _, lengths, directions = np.linalg.svd(rows[is_out], full_matrices=False)
        if lengths[0] ** 2 > _ALL:
            return np.asarray(whitener @ directions[0])
        # Stretch their directions, so that the other rows' Gram matrix is the identity again.
        stretch = (1 / np.sqrt(1 - lengths**2) - 1)[:, None] * directions
        rows, whitener = (each + each @ directions.T @ stretch for each in (rows, whitener))
        rows[is_out] = 0
    return None


def _is_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix - 1e-9 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True
