"""One column of one file: what the file says of it, and what the plan and the site's flags say."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from gramfed_client.sources.values.cells import as_text
from gramfed_client.sources.values.lookup import Lookup
from gramfed_client.sources.values.markers import Markers
from gramfed_client.sources.values.notation import Notation
from gramfed_client.sources.values.words import wording
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.coding import label_digest
from gramfed_core.errors import Remedy
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted, twins_among


@dataclass
class Metadata:
    """What a format records about a column beside its cells."""

    label: str = ""
    value_labels: Mapping[str, str] = field(default_factory=dict)  # by the code as text
    is_category: bool = False  # whether its type says so, although the values may be numbers
    currencies: set[str] = field(default_factory=set)  # those of its display formats
    number_fault: str = ""  # why a plain number in it cannot be used, if it cannot


@frozen
class RawColumn:
    """A column as a reader offers it. The two functions read the file, so they are called only at need."""

    metadata: Metadata
    notation: Notation
    sample: Callable[[], Sequence[object]]
    whole: Callable[[], Iterator[pl.Series]]
    # Whether the file tells a missing NA from the text "NA" by quotes, as R's do, and has none of the text.
    na_is_missing: bool = False
    header: str = ""  # its name in the file


class ColumnRules:
    """How a column is to be read, and a record of what was read otherwise than it is written."""

    def __init__(
        self,
        name: str,
        raw: RawColumn,
        markers: Markers,
        spec: ColumnSpec,
        recodes: Sequence[tuple[str, str]],
        levels: Sequence[str] = (),
    ) -> None:
        self.name = name  # the plan's
        self.raw = raw
        self.spec = spec
        self.markers = Markers((*markers.given, *spec.missing)) if spec.missing else markers
        self.recodes = recodes
        self.cased = twins_among([levels])  # the levels that only letter case tells apart
        self._recodes = Lookup(((old, (old, new)) for old, new in recodes), self.cased)
        self._unused = dict(recodes)
        self._labels = Lookup(raw.metadata.value_labels.items())
        self._guesses: dict[str, str] = {}

    def label(self, text: str) -> str | None:
        return self._labels.get(text)

    def labels_as_read(self) -> dict[str, str]:
        """Return the value labels by the code that each is read as, after --recode and without the missing ones."""
        labels = self.raw.metadata.value_labels
        recodes = {code: self._recodes.get(code) or self._recodes.get(label) for code, label in labels.items()}
        return {(recodes[code] or (code, code))[1]: label for code, label in labels.items() if not self.is_marker(code)}

    def recoded(self, text: str) -> str | None:
        """Return what --recode makes of a cell, by its text or its label."""
        found = self._recodes.get(text) or self._recodes.get(self.label(text))
        if found is None:
            return None
        self._unused.pop(found[0], None)
        return found[1]

    def is_marker(self, text: str) -> bool:
        """Return whether the text or its label marks a missing value."""
        return self.markers.match(text) or bool((label := self.label(text)) and self.markers.match(label))

    def shown(self, text: str) -> str:
        return quoted(text) + (f" ({quoted(label)})" if (label := self.label(text)) else "")

    def recode_remedy(self, when: str, text: str, new: str) -> Remedy:
        """Advise reading a cell's text as `new`, where NUMBER and LEVEL stand for the user's own choice."""
        return Remedy(when, "recode", f"{self.name}:{text[:60]}={new}", is_complete=new not in ("NUMBER", "LEVEL"))

    def guessed(self, text: str, meaning: str) -> None:
        self._guesses.setdefault(self.shown(text), meaning)

    def notes(self) -> Iterator[str]:
        if self._guesses:
            yield "read " + listed(f"{text} as {quoted(meaning)}" for text, meaning in self._guesses.items())
        if self._unused:
            yield f"the recoding found no {listed(map(quoted, self._unused))}"

    def digests(self, codes: Iterable[tuple[str, str]]) -> dict[str, bytes]:
        """Return the digest of each code's label, keyed by what the code is read as. `codes` pairs the two."""
        labels = self.raw.metadata.value_labels
        return {read: label_digest(wording(labels[code])) for code, read in codes}

    def sample_texts(self) -> list[str]:
        """Return the first cells, without the missing ones."""
        texts = (as_text(cell).strip() for cell in self.raw.sample())
        return [text for text in texts if not self.markers.match(text)]
