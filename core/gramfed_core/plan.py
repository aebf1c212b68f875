"""The plan: a roster and a question, read from TOML and written out in full. docs/plan.md describes each key."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gramfed_core import limits
from gramfed_core.analyses import registry
from gramfed_core.data.codebook import codebook_lines, read_codebook
from gramfed_core.data.schema import SITE, Kind
from gramfed_core.data.vocabulary import is_fitted, read_expression
from gramfed_core.engine.analysis import Analysis, design_among
from gramfed_core.engine.privacy import read_privacy
from gramfed_core.engine.question import Question
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import code_key, fold, twins_among
from gramfed_core.protocol import roster
from gramfed_core.protocol.roster import Roster, read_roster
from gramfed_core.settings import Settings, load_toml, toml_key, toml_list, toml_text, toml_value
from gramfed_core.storage import read_limited

if TYPE_CHECKING:
    from gramfed_core.protocol.messages import Charter

_QUESTION_KEYS = (
    "columns",
    "rows",
    "require",
    "missing",
    "precision",
    "levels",
    "dates",
    "column",
    "derive",
    "subset",
    "pca_correlation",
    "privacy",
)


@frozen
class Plan:
    """What a study computes, and who takes part."""

    roster: Roster = field(default_factory=Roster)
    question: Question = field(default_factory=Question)

    def __post_init__(self) -> None:
        object.__setattr__(self, "question", replace(self.question, sites=self.roster.sites))


def keys() -> tuple[str, ...]:
    return ("name", *roster.KEYS, *_QUESTION_KEYS, *(kind.table for kind in registry.ANALYSES))


def read_plan(path: Path) -> Plan:
    return parse_plan(read_limited(path, limits.PLAN_BYTES), str(path))


def plan_of(charter: "Charter") -> Plan:
    return parse_plan(charter.plan_text, "The study's plan")


def question_of_result(text: str) -> Question:
    """Read a result's plan, less its roster: the sites of `gramfed local` may be too few for a real study."""
    source = "The result's plan"
    stated = load_toml(text, source)
    table = {key: value for key, value in stated.items() if key not in roster.KEYS}
    return replace(plan_from(table, source).question, sites=tuple(stated.get("sites", ())))


def parse_plan(content: bytes | str, source: str = "The plan", sites: Sequence[str] = ()) -> Plan:
    return plan_from(plan_keys(content, source), source, sites)


def plan_keys(content: bytes | str, source: str) -> dict[str, Any]:
    if len(content) > limits.PLAN_BYTES:
        raise PlanError(f"{source} is larger than {limits.PLAN_BYTES:,} bytes.")
    return load_toml(content, source)


def plan_from(table: Mapping[str, Any], source: str = "The plan", sites: Sequence[str] = ()) -> Plan:
    """Check a plan's keys. `sites`, if given, stands in for the plan's own list."""
    top = Settings({**table, "sites": list(sites)} if sites else dict(table), source, keys())
    return Plan(read_roster(top), _question(top))


def _question(top: Settings) -> Question:
    has_matrix = "components" not in top.values  # or else `columns` are those of the components
    columns = top.texts("columns", limits.COLUMNS) if has_matrix else ()
    top.distinct("columns", columns, columns)
    if "columns" in top.values and has_matrix and not columns:
        raise top.error("columns", "is empty. Name the columns, or leave the key out.")
    levels, derive = _levels(top), _derive(top)
    return Question(
        name=top.text("name", "study"),
        columns=columns,
        rows=top.choice("rows", ("common", "own"), "common"),
        require=top.texts("require", limits.COLUMNS),
        missing=top.texts("missing", 100, blanks=True),
        precision=top.choice("precision", ("auto", "exact", "fast"), "auto"),
        pca_correlation=top.flag("pca_correlation", False),
        levels=levels,
        dates=_dates(top),
        codebook=read_codebook(top, levels),
        derive=derive,
        subset=read_expression(top, "subset"),
        analyses=_analyses(top, derive),
        privacy=read_privacy(top),
    )


def _by_column(top: Settings, key: str) -> Settings:
    table = Settings(top.values.get(key, {}), f"{top.where}, [{key}]")
    top.distinct(key, table.values, (top.checked(key, name) for name in table.values))
    if SITE in map(fold, table.values):
        raise top.error(key, f'cannot define "{SITE}", whose levels are the plan\'s `sites`.')
    return table


def _levels(top: Settings) -> dict[str, tuple[str, ...]]:
    table = _by_column(top, "levels")
    levels = {}
    for column in table.values:
        labels = table.texts(column, limits.LEVELS)
        twins = twins_among([labels])
        table.distinct(column, labels, (code_key(label, twins) for label in labels))
        if len(labels) < 2:
            raise table.error(column, "needs two levels or more.")
        levels[top.checked("levels", column)] = labels
    return levels


def _dates(top: Settings) -> dict[str, Kind]:
    table = _by_column(top, "dates")
    return {top.checked("dates", name): Kind(table.choice(name, ("days", "seconds"), "")) for name in table.values}


def _derive(top: Settings) -> dict[str, str]:
    table = _by_column(top, "derive")
    if len(table.values) > limits.DERIVED:
        raise top.error("derive", f"has more than {limits.DERIVED:,} variables.")
    return {top.checked("derive", name): read_expression(table, name) for name in table.values}


def _tables(top: Settings, kind: type[Analysis]) -> Iterator[tuple[Settings, str]]:
    """Yield each of the kind's tables, with the name of its analysis."""
    if kind.at_top:
        yield top, kind.table
        return
    if kind.single:
        if kind.table in top.values:
            yield Settings(top.values[kind.table], f"{top.where}, [{kind.table}]", kind.plan_keys()), kind.table
        return
    tables = top.values.get(kind.table, [])
    if not isinstance(tables, list) or len(tables) > limits.MODELS:
        raise top.error(kind.table, f"is written [[{kind.table}]], with double brackets, up to {limits.MODELS} times.")
    for i, values in enumerate(tables, 1):
        table = Settings(values, f"{top.where}, {kind.table} {i}", kind.plan_keys())
        is_main = len(tables) == 1 and kind.table == "model"
        yield table, table.text("name", "main" if is_main else f"{kind.table}{i}")


def _analyses(top: Settings, derive: dict[str, str]) -> tuple[Analysis, ...]:
    analyses: list[Analysis] = []
    for kind in (entry.kind for entry in registry.ANALYSES if entry.table in top.values):
        for table, name in _tables(top, kind):
            analysis = kind.parse(table, name, tuple(analyses))
            if design := design_among(analyses):
                analysis = design.govern(analysis, table)
            has_fitted_weights = is_fitted(table.text("weights"), derive)
            analyses.append(analysis.with_fitted_weights(table) if has_fitted_weights else analysis)
        names = [analysis.name for analysis in analyses if not analysis.single]
        top.distinct(kind.table, names, map(fold, names))
    return tuple(analyses)


def _key_lines(analysis: Analysis) -> list[str]:
    stated = {key: getattr(analysis, key) for key in analysis.plan_keys()}
    return [f"{key} = {toml_value(value)}" for key, value in stated.items() if value not in ("", (), None)]


def plan_text(plan: Plan) -> str:
    """Return the text that sites read and approve.

    It states the main defaults, and other keys only if they are used.
    """
    question = plan.question
    lines = ["# " + assumption.replace("''", "' ' ") for assumption in question.assumptions()]
    lines += [f"name = {toml_text(question.name)}", *plan.roster.lines()]
    if question.columns:
        lines.append(f"columns = {toml_list(question.columns)}")
    if question.is_open:
        lines.append("# No columns are named: the study uses the numeric columns that all sites have.")
    if question.rows != "common":
        lines.append(f"rows = {toml_text(question.rows)}")
    if question.require:
        lines.append(f"require = {toml_list(question.require)}")
    if question.subset:
        lines.append(f"subset = {toml_text(question.subset)}")
    if question.missing:
        lines.append(f"missing = {toml_list(question.missing)}")
    lines.append(f"precision = {toml_text(question.precision)}")
    if question.pca_correlation:
        lines.append("pca_correlation = true")
    lines += [line for analysis in question.analyses if analysis.at_top for line in _key_lines(analysis)]
    if question.levels:
        lines += ["", "[levels]", *(f"{toml_key(k)} = {toml_list(v)}" for k, v in question.levels.items())]
    if question.dates:
        lines += ["", "[dates]", *(f"{toml_key(k)} = {toml_text(v.value)}" for k, v in question.dates.items())]
    if question.derive:
        lines += ["", "[derive]", *(f"{toml_key(k)} = {toml_text(v)}" for k, v in question.derive.items())]
    lines += codebook_lines(question.codebook)
    lines += question.privacy.lines() if question.privacy else []
    for analysis in (each for each in question.analyses if not each.at_top):
        lines += ["", f"[{analysis.table}]" if analysis.single else f"[[{analysis.table}]]"]
        lines += _key_lines(analysis)
    return "\n".join(lines) + "\n"
