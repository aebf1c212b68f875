"""--derive: a site makes one of the plan's columns from its own, in the plan's expression language."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gramfed_client.sources.column_index import ColumnIndex
from gramfed_client.sources.options import ReadOptions
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data import categories, functions
from gramfed_core.data.codebook import ColumnSpec, range_text
from gramfed_core.data.expression import Calculator
from gramfed_core.data.rows import MISSING, Rows
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.data.syntax import Tree, names_in, parse_expression
from gramfed_core.data.variable import Variable
from gramfed_core.data.vocabulary import Vocabulary
from gramfed_core.errors import DataError, PlanError, Remedy
from gramfed_core.names import code_key, fold, listed, quoted

_DAY = 86_400


@contextmanager
def _naming_formula(name: str) -> Iterator[None]:
    try:
        yield
    except (PlanError, DataError) as error:
        raise DataError(f"The formula for {quoted(name)}:", *error.args) from None


def formulas(options: ReadOptions) -> dict[str, Tree]:
    """Parse the site's formulas, by the folded name of the column that each makes."""
    trees: dict[str, Tree] = {}
    made = [fold(name) for name, _ in options.derive]
    for name, text in options.derive:
        with _naming_formula(name):
            trees[fold(name)] = tree = parse_expression(text)
            functions.check_functions(tree)
            if made.count(fold(name)) > 1:
                raise DataError("there are two. Keep one of them.")
            if not any(names_in(tree)):
                raise DataError("it reads no column, so every row would get the same value. Name one of the data's.")
            for other in (other for other in names_in(tree) if fold(other) in made and fold(other) != fold(name)):
                raise DataError(f"it reads {quoted(other)}, which has a formula too. Write that formula out in it.")
    return trees


class Derivation:
    """The columns of a schema that the site derives, and the `source` schema that is read in its place.

    In a formula a name is always the site's own column, so `glucose = glucose / 18.016` converts it. Dates are days.
    """

    def __init__(self, schema: Schema, options: ReadOptions) -> None:
        trees = formulas(options)
        self.schema = schema
        names = [name for name in schema.columns if fold(name) in trees]
        levels = {name: each for name, each in schema.levels.items() if name not in names}
        vocabulary = Vocabulary(levels, schema.columns, {}, {}, frozenset())
        self.variables: dict[str, Variable] = {}
        for name in names:
            with _naming_formula(name):
                self.variables[name] = self._variable(name, vocabulary.variable(trees[fold(name)]))
        numbers = [name for name in schema.numbers if name not in names]
        self._own = replace(schema, numbers=tuple(numbers), levels=levels)
        # An input keeps the missing codes of the column that it makes, and none of its unit or range.
        inputs = {
            column: ColumnSpec(missing=schema.codebook.get(name, ColumnSpec()).missing)
            for name, variable in self.variables.items()
            for column in variable.columns
            if column not in (*numbers, *levels)
        }
        dates = {name: unit for name, unit in schema.dates.items() if name in numbers}
        self.source = replace(
            self._own,
            numbers=(*numbers, *inputs),
            dates={**{name: Kind.DAYS for name in inputs if name in vocabulary.dates}, **dates},
            codebook={**schema.codebook, **inputs},
        )

    def _variable(self, name: str, variable: Variable) -> Variable:
        if name in self.schema.labels or variable.expression.lags:
            raise DataError("an identifier or a lag cannot be derived. Put the column in the file.")
        if name not in self.schema.levels:
            return Variable(name, categories.numbers(variable))
        levels = self.schema.levels[name]
        if not variable.levels or not set(map(code_key, variable.levels)) <= set(map(code_key, levels)):
            raise DataError(
                f"it gives {listed(variable.levels) or 'numbers'}, but the plan's levels are {listed(levels)}. "
                f"Name them, as in ifelse(x > 0, {quoted(levels[-1])}, {quoted(levels[0])})."
            )
        return variable

    def index(self, file: ColumnIndex) -> ColumnIndex:
        """Return the file's columns for `source`. A formula may read a column that is left out of the study."""
        inputs = {fold(column) for variable in self.variables.values() for column in variable.columns}
        options = file.reader.options
        if inputs.isdisjoint(map(fold, options.ignore)):
            return file
        file.positions_of(self._own)  # the study itself may not
        return ColumnIndex(
            file.reader, replace(options, ignore=tuple(n for n in options.ignore if fold(n) not in inputs))
        )

    def kind(self, name: str, kinds: Mapping[str, Kind]) -> Kind:
        """Return what a derived column holds, given what the columns of `source` do."""
        expression = self.variables[name].expression
        is_copy = expression.is_read and kinds[expression.columns[0]] in (Kind.DAYS, Kind.SECONDS)
        is_date = expression.operation == "floor" and expression.operands[0].operation == "date"
        return self.schema.dates.get(name, Kind.DAYS if is_copy or is_date else Kind.NUMBER)

    def applied(self, rows: Rows, kinds: Mapping[str, Kind]) -> tuple[Floats, dict[str, Integers]]:
        """Turn a block of `source` into the numbers and the level codes of the schema."""
        in_days = rows.numbers / [_DAY if kinds[name] is Kind.SECONDS else 1 for name in self.source.numbers]
        calculator = Calculator(replace(rows, numbers=in_days), self.source)
        columns, codes = dict(zip(self.source.numbers, rows.numbers.T, strict=True)), dict(rows.codes)
        for name, variable in self.variables.items():
            with _naming_formula(name):
                values = calculator.values(variable.expression)
                values.check(rows)
                if variable.levels:
                    declared = list(map(code_key, self.schema.levels[name]))
                    places = np.array([*(declared.index(code_key(level)) for level in variable.levels), MISSING])
                    codes[name] = places[np.nan_to_num(values.numbers, nan=MISSING).astype(np.int64)]
                else:
                    columns[name] = values.numbers * (_DAY if self.kind(name, kinds) is Kind.SECONDS else 1)
                    self._check_range(name, columns[name], rows.where)
        numbers = np.array([columns[name] for name in self.schema.numbers]).reshape(-1, len(in_days)).T
        return numbers, codes

    def _check_range(self, name: str, values: Floats, where: Callable[[int], str]) -> None:
        ends = self.schema.codebook.get(name, ColumnSpec()).range or (-np.inf, np.inf)
        if (wrong := (values < ends[0]) | (values > ends[1]) | np.isinf(values)).any():
            row = int(wrong.argmax())
            fault = (
                "as a division by 0 does" if np.isinf(values[row]) else f"outside the plan's range {range_text(ends)}"
            )
            raise DataError(
                f"{where(row)} gives {values[row]:g}, {fault}. Correct the formula or that row.",
                Remedy("If the row holds a code for a missing value", "missing", "CODE", is_complete=False),
            )
