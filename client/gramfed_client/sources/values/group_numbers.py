"""Numbering the labels of units or clusters. Polars holds them, so that millions cost little."""

import decimal
import hashlib

import numpy as np
import polars as pl

from gramfed_client.sources.values.cells import CellError
from gramfed_client.sources.values.lookup import value_key
from gramfed_core.array_types import Integers
from gramfed_core.names import quoted

# Labels such as 007, P-0042 or a UUID, which need no look from Python.
PLAIN = "^[A-Za-z_-]*[0-9][A-Za-z0-9_-]*$"
_EXACTLY = decimal.Context(prec=decimal.MAX_PREC)


def _key(label: str) -> str:
    """Return the form in which two labels are compared. A hexadecimal identifier such as 12e3 is not a number."""
    key = label.casefold() if "e" in label.lower() else value_key(label)
    return key if isinstance(key, str) else f"{_EXACTLY.plus(key).normalize(_EXACTLY):f}"


def group_keys(labels: pl.Series) -> pl.Series:
    """Return a key for each label, which is equal for labels that may name one group, such as 007 and 7."""
    keys = labels.str.to_lowercase().str.replace("^(?:-?0+|(-?)0+([0-9]+))$", "${1}${2}").replace("", "0")
    others = (~labels.str.contains(PLAIN)).arg_true()
    return keys.scatter(others, [_key(label) for label in labels.gather(others)]) if len(others) else keys


def canonical_labels(labels: list[str]) -> list[str]:
    return group_keys(pl.Series(labels, dtype=pl.String)).to_list()


def label_hashes(labels: pl.Series) -> Integers:
    """Return 64 bits for each label, which are the same at every site for labels that may name one group."""
    labels = labels.fill_null("")
    distinct = labels.unique()
    digests = b"".join(hashlib.sha256(key.encode()).digest()[:8] for key in group_keys(distinct))
    return labels.replace_strict(distinct, pl.Series(np.frombuffer(digests, "<i8"))).to_numpy()


class _Numbering:
    """A numbering of texts from 0, in the order in which they first come."""

    def __init__(self) -> None:
        self._type, self._numbers, self.count = pl.Categorical(pl.Categories.random()), np.zeros(0, np.int64), 0
        self._alive = pl.Series(dtype=self._type)  # Polars forgets the categories that no column has

    def of(self, texts: pl.Series) -> tuple[Integers, Integers]:
        """Return each text's number, and the rows that brought the new ones."""
        codes = texts.cast(self._type).to_physical().to_numpy()
        if (lacking := int(codes.max(initial=0)) + 1 - len(self._numbers)) > 0:
            self._numbers = np.pad(self._numbers, (0, max(lacking, len(self._numbers))), constant_values=-1)
        unknown = np.flatnonzero(self._numbers[codes] < 0)
        new = unknown[pl.Series(codes[unknown]).is_first_distinct().to_numpy()]
        self._numbers[codes[new]] = self.count + np.arange(len(new))
        self.count += len(new)
        return self._numbers[codes], new


class GroupNumbers:
    """The units or clusters of one column, numbered across all files.

    `007` and `7`, or `ab` and `AB`, may be one group or two: both in a column is an error, since either guess can
    change every standard error.
    """

    def __init__(self) -> None:
        self._by_label, self._by_key = _Numbering(), _Numbering()
        self.labels = pl.Series(dtype=pl.String)

    def of(self, labels: pl.Series) -> Integers:
        numbers, rows = self._by_label.of(labels)
        if len(rows):
            self.labels.append(new := labels.gather(rows))
            alike, _ = self._by_key.of(group_keys(new))
            for place in np.flatnonzero(alike != numbers[rows])[:1].tolist():
                raise CellError(
                    int(rows[place]),
                    f"{quoted(new[place])} and the earlier {quoted(self.labels[int(alike[place])])} may be one group "
                    "or two. Write them alike, or make them differ in more than zeros, spaces and letter case.",
                )
        return numbers
