"""Signs that a whole column does not mean what the plan means. Each gets one message, and none is put to its cells."""

import re

import numpy as np

from gramfed_client.sources.values import units
from gramfed_client.sources.values.cells import CellError, as_text
from gramfed_client.sources.values.column import ColumnRules
from gramfed_core.array_types import Floats
from gramfed_core.data.codebook import range_text
from gramfed_core.data.syntax import in_formula, names_in, parse_expression
from gramfed_core.errors import Remedy
from gramfed_core.names import fold, quoted

DATE_NAME = re.compile("date|datum|fecha|visit|admi|discharg|dob|born|birth", re.IGNORECASE)
_MISSING_CODE = re.compile(r"-9+|9{3,}|8{3,}|7{3,}")
_FEWEST = 3  # values from which a column is judged as a whole


class ColumnError(CellError):
    """A column is wrong as a whole, so no row is to blame."""

    def __init__(self, *cause: str | Remedy) -> None:
        super().__init__(0, *cause)


def _derive(rules: ColumnRules, when: str, expression: str, *, is_complete: bool = True) -> Remedy:
    return Remedy(when, "derive", f"{rules.name} = {expression}", is_complete)


def check_meaning(rules: ColumnRules, values: Floats, *, has_undeclared_dates: bool) -> None:
    """Refuse a numeric column for its header or for its first values, of which none is missing."""
    if has_undeclared_dates:
        _check_dates(rules)
    if len(values) >= _FEWEST and not np.ptp(values):
        _check_constant(rules, as_text(values[0]))
    _check_unit(rules)
    ends = rules.spec.range
    if ends and len(values) >= _FEWEST and np.mean((values < ends[0]) | (values > ends[1])) > 0.9:
        unit = f" {rules.spec.unit}" if rules.spec.unit else ""
        raise ColumnError(
            f"its values, from {values.min():g} to {values.max():g}, lie outside the plan's range "
            f"{range_text(ends)}{unit}. Check that it is the right column.",
            _derive(rules, "If it is in another unit", f"{in_formula(rules.name)} * FACTOR", is_complete=False),
        )


def _check_dates(rules: ColumnRules) -> None:
    """Refuse dates where the plan shows that it means a number. A plan need not declare its dates."""
    name, column = fold(rules.name), in_formula(rules.name)
    is_stand_in = name == "age" or (fold(rules.raw.header) != name and not DATE_NAME.search(name))
    formulas = rules.raw.notation.options.derive
    is_input = any(name in map(fold, names_in(parse_expression(text))) for _, text in formulas)
    if rules.spec.unit or rules.spec.range or (is_stand_in and not is_input):
        age = f'floor((as.Date("YYYY-MM-DD") - {column}) / 365.25)'
        raise ColumnError(
            f"it holds dates, but the plan's {quoted(rules.name)} is a number. Check that it is the right column.",
            _derive(rules, "For an age from a date of birth", age, is_complete=False),
            _derive(rules, "If every site holds dates here", f"as.Date({column})"),
        )


def _check_constant(rules: ColumnRules, text: str) -> None:
    if _MISSING_CODE.fullmatch(text) and not any(new == text for _, new in rules.recodes):
        raise ColumnError(
            f"it holds {text} throughout, which looks like a code for a missing value. Check that it is the right "
            "column. If this site does not record it, tell the coordinator.",
            rules.recode_remedy("To count it as missing", text, "NA"),
            rules.recode_remedy("If it is a real value", text, text),
        )


def _check_unit(rules: ColumnRules) -> None:
    if not rules.spec.unit or not (wanted := units.unit_named(rules.spec.unit)):
        return
    header, label, column = rules.raw.header, rules.raw.metadata.label, in_formula(rules.name)
    local = units.unit_in(header) or units.unit_in(label)
    if local and units.are_rivals(local, wanted):
        formula = units.conversion(column, local, wanted, f"{rules.name} {rules.spec.label} {header} {label}")
        raise ColumnError(
            f"its name says {local}, but the plan's {quoted(rules.name)} is in {wanted}.",
            _derive(rules, f"To convert it from {local}", formula or f"{column} * FACTOR", is_complete=bool(formula)),
            _derive(rules, f"If its values are in {wanted} all the same", column),
        )
