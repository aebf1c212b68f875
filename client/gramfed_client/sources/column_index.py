"""Which column of a file a name means, after --rename and --ignore."""

from collections.abc import Sequence

from gramfed_client.sources.options import LAYOUT_REMEDIES, ReadOptions
from gramfed_client.sources.reader import Reader
from gramfed_client.sources.values.column import ColumnRules
from gramfed_client.sources.values.markers import Markers
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.schema import Schema
from gramfed_core.errors import Advice, DataError, Remedy
from gramfed_core.names import code_key, fold, listed, name_key, quoted, suggestion, twins_among, typed_plainly
from gramfed_core.settings import toml_list


class ColumnIndex:
    """The columns that one reader offers."""

    def __init__(self, reader: Reader, options: ReadOptions) -> None:
        self.reader = reader
        twins = twins_among([map(str.strip, reader.header)])
        renamed = {name_key(local.strip(), twins): plan.strip() for local, plan in options.rename}
        ignored = set(map(fold, options.ignore))
        # Both by folded name, in the order of the file.
        self.spelling: dict[str, str] = {}
        self.positions: dict[str, list[int]] = {}
        self._names = [renamed.get(name_key(local.strip(), twins), local.strip()) for local in reader.header]
        for position, (local, name) in enumerate(zip(reader.header, self._names, strict=True)):
            local_key, key = fold(local), fold(name)
            if key and local_key not in ignored and (key not in ignored or self._is_own(key)):
                self.spelling.setdefault(key, name)
                self.positions.setdefault(key, []).append(position)

    def recodes(self, name: str, position: int) -> list[tuple[str, str]]:
        """Return the --recode flags of a column, which may call it by the file's name or by the plan's."""
        if not self.reader.options.recode:
            return []
        local = fold(self.reader.header[position])
        keys = {fold(name)} | ({local} - set(self.positions))
        return [(old, new) for column, old, new in self.reader.options.recode if fold(column) in keys]

    def rules(self, name: str, position: int, schema: Schema, markers: Markers) -> ColumnRules:
        """Return how the plan and the site's flags say to read the column at this position."""
        spec, levels = schema.codebook.get(name, ColumnSpec()), schema.levels.get(name, ())
        return ColumnRules(name, self.reader.column(position), markers, spec, self.recodes(name, position), levels)

    def _is_own(self, key: str) -> bool:
        """Return whether the file has a column of this name before any --rename."""
        return key in map(fold, self.reader.header)

    def positions_of(self, schema: Schema) -> dict[str, int]:
        twins = twins_among([schema.columns])
        return {
            name: self._position_by_case(name) if fold(name) in twins else self.position(name, name in schema.exact)
            for name in schema.columns
        }

    def _position_by_case(self, name: str) -> int:
        """Return the position of a column whose name differs only in case from another in the plan."""
        found = [position for position in self.positions.get(fold(name), ()) if self._names[position] == name]
        if len(found) != 1:
            raise DataError(
                f"The plan has {quoted(name)} beside a name that differs only in case, so {self.reader.name} needs one "
                "column spelled exactly so. If the plan means one column by both, spell them alike there.",
                Remedy("If it has another name here", "rename", f"LOCAL={name}", is_complete=False),
            )
        return found[0]

    def position(self, name: str, is_exact: bool) -> int:
        reader = self.reader
        found = self.positions.get(fold(name)) or [
            position for key, places in self.positions.items() if _plain(key) == _plain(name) for position in places
        ]
        if len(found) == 1:
            return found[0]
        same = [position for position in found if self._names[position] == name]
        if len(same) == 1 and all(self._names[position] == reader.header[position].strip() for position in found):
            if is_exact:
                return same[0]
            both = toml_list(self._names[position] for position in found)
            remedy = f"To use both, name them in the plan: columns = {both}. To use one, spell it exactly throughout."
        else:
            remedy = "Rename or delete all but one in the file."
        if found:
            numbers = listed(str(position + 1) for position in found)
            raise DataError(f"{reader.name} has more than one column {quoted(name)} (numbers {numbers}). {remedy}")
        if fold(name) in map(fold, reader.options.ignore):
            raise DataError(f"The study needs the column {quoted(name)}, which the setting `ignore` leaves out.")
        known = list(self.spelling.values())
        hint = suggestion(name, known)
        layout: Advice = ()
        if not hint or reader.notes:
            hint = f" Its columns are: {listed(known)}."
            if reader.row_unit:
                layout = f"It was read as: {'; '.join([reader.form, *reader.notes])}.", *LAYOUT_REMEDIES
        rename = Remedy("If it has another name here", "rename", f"LOCAL={name}", is_complete=False)
        raise DataError(f"{reader.name} has no column {quoted(name)}.{hint}", *layout, rename)


def _plain(name: str) -> str:
    return fold(typed_plainly(name))


def check_flags(readers: Sequence[Reader], options: ReadOptions) -> None:
    """Refuse a flag that names no column: a mistyped --ignore would let the column through."""
    if not (options.rename or options.ignore or options.recode):
        return
    local = [name for reader in readers for name in reader.header]
    old = [name for name, _ in options.rename]
    new = [name for _, name in options.rename]
    recoded = [column for column, _, _ in options.recode]
    flags = (("rename", old, local), ("ignore", options.ignore, local + new), ("recode", recoded, local + new))
    for option, names, known in flags:
        keys = set(map(fold, known))
        for name in names:
            if fold(name) not in keys:
                hint = " Give it once for each column." if "," in name else suggestion(name, known)
                hint = hint or f" The columns are: {listed(filter(None, known))}."
                raise DataError(f"The setting `{option}` names {quoted(name)}, which is not a column.{hint}")
    if len({(fold(a), fold(b)) for a, b in options.rename}) > len(set(map(fold, old))):
        raise DataError("The setting `rename` gives one column two names. Keep one of them.")
    targets: dict[tuple[str, str], str] = {}
    twins = twins_among([(text for _, text, _ in options.recode)])
    for column, text, target in options.recode:
        if targets.setdefault((fold(column), code_key(text, twins)), target) != target:
            raise DataError(f"{quoted(text)} in column {quoted(column)} is recoded to two meanings. Keep one of them.")
