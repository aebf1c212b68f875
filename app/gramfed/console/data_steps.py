"""Choosing the data, matching its columns to the plan's, and settling its values."""

from dataclasses import replace
from typing import Any

from starlette.responses import Response

from gramfed.console.approval import state_of
from gramfed.console.visit import Visit, go, page, url_of
from gramfed.operations import matching, problems
from gramfed.operations.participation import Participation
from gramfed.operations.reading import read_options
from gramfed_client.sources import ReadOptions, Table
from gramfed_client.sources.deriving import formulas
from gramfed_client.sources.locations import is_database, shown_name
from gramfed_core.data.syntax import names_in
from gramfed_core.errors import Advice, DataError
from gramfed_core.names import fold, listed, quoted
from gramfed_core.storage import chunks_of

_PREVIEW_ROWS, _EXAMPLES = 6, 4
_LAYOUT = ("sheet", "separator", "decimal", "thousands", "encoding", "date_order")


def _table(visit: Visit, study: Participation, *, as_written: bool = False) -> Table:
    options = replace(study.options, rename=(), ignore=(), recode=(), derive=()) if as_written else None
    return study.table(visit.console.clients.password(study), options)


def _layout(visit: Visit, options: ReadOptions) -> ReadOptions:
    line = visit.field("header_line")
    if line and not (line.isdecimal() and len(line) < 10):
        raise DataError("Give the row of the column names as a number, counted from 1.")
    texts: dict[str, Any] = {key: visit.field(key) or None for key in _LAYOUT}
    row_names = {"yes": True, "no": False}.get(visit.field("row_names"))
    return replace(options, header_line=int(line) if line else None, row_names=row_names, **texts)


def choose_data(visit: Visit) -> Response:
    study, action = visit.participation(), visit.field("do")
    password = str(visit.form.get("password", ""))
    if action == "password":
        visit.console.clients.keep_password(study, password)
        visit.console.clients.resume(study)
    elif action == "layout":
        study.save_options(_layout(visit, study.options), 0)
    elif action == "forget":
        study.forget_choices()
    elif action == "database":
        study.use_database(*map(visit.field, ("url", "table", "query")), has_password=bool(password))
        visit.console.clients.keep_password(study, password)
    elif action == "path":
        study.use_path(visit.field("path"), visit.field("batches") if study.is_member else "")
    elif upload := visit.upload("file"):
        study.use_copy(upload.filename or "", chunks_of(upload.file))
    else:
        raise DataError("Choose your data file first.")
    return go(url_of(study, "data"))


def show_data(visit: Visit) -> Response:
    study = visit.participation()
    source, preview = study.choices.data or study.choices.batches, None
    fault: Advice = ()
    if source:
        try:
            preview = _table(visit, study, as_written=True).preview(_PREVIEW_ROWS)
        except DataError as error:
            fault = error.args
    in_database = bool(source) and is_database(source)
    values = {"preview": preview, "fault": fault, "in_database": in_database}
    sheets = study.sheets() if source and not in_database else []
    is_joined = not study.is_member and state_of(visit.console.clients, study) in ("running", "paused", "fingerprint")
    name = shown_name(source).replace("\\", "/").rpartition("/")[2]
    return visit.show("data", study=study, name=name, sheets=sheets, is_joined=is_joined, **values)


def _wanted(study: Participation) -> list[matching.PlanColumn]:
    return matching.wanted_columns(study.invitation.plan.question, is_codebook=study.is_member)


def _takes_others(study: Participation) -> bool:
    return study.is_member or study.invitation.plan.question.is_open


def show_columns(visit: Visit) -> Response:
    study = visit.participation()
    try:
        table = _table(visit, study, as_written=True)
        columns, top = table.profile(study.invitation.plan.question.missing), table.preview(_EXAMPLES)
    except DataError:
        return go(url_of(study, "data"))
    wanted, options = _wanted(study), study.options
    saved = matching.saved_columns(wanted, [column.name for column in columns], options)
    is_new = study.choices.steps_done < 2
    derived = {fold(name) for name, _ in options.derive}
    lacking = [each for each in wanted if fold(each.name) not in derived]
    suggested = matching.suggest_columns(lacking, columns, saved) if is_new else {}
    lines = [f"{name} = {text}" for name, text in options.derive]
    taken = {*saved.values(), *suggested.values()}
    others = [column.name for column in columns if column.name not in taken] if _takes_others(study) else []
    return visit.show(
        "columns",
        study=study,
        wanted=wanted,
        columns=[column.name for column in columns],
        examples={name: [row[i] for row in top.rows if row[i]] for i, name in enumerate(top.header)},
        matched=saved,
        suggested=suggested,
        others=others,
        renamed={fold(old): new for old, new in options.rename},
        ignored=set(map(fold, options.ignore)),
        derived=derived,
        formulas="\n".join(filter(None, [*lines, visit.request.query_params.get("derive")])),
    )


def match_columns(visit: Visit) -> Response:
    """Save the matches. A field is named after its folded column, since a browser changes line breaks in names."""
    study = visit.participation()
    local, wanted = [column.name for column in _table(visit, study, as_written=True).columns()], _wanted(study)
    spelled = {fold(name): name for name in local}
    chosen = {each.name: spelled.get(fold(visit.field(f"column:{each.name}"))) for each in wanted}
    typed = read_options({"derive": list(filter(str.strip, visit.field("derive").splitlines()))})
    trees = formulas(typed)
    for name in (name for name in chosen if fold(name) in trees):
        if fold(name) not in map(fold, names_in(trees[fold(name)])):
            chosen[name] = None  # its formula reads other columns, which keep their names
    lacking = [each for each in wanted if each.is_required and not (chosen[each.name] or fold(each.name) in trees)]
    if absent := [quoted(each.spec.label or each.name) for each in lacking]:
        raise DataError(
            f"The study cannot do without {listed(absent, 50)}. Choose your column for each. If your data has none, "
            "give a formula for it below, add it to the file, or tell the coordinator."
        )
    names = [(old, new) for new, old in chosen.items() if old]
    named = {fold(each.name) for each in wanted}
    for name in (name for name in local if name not in chosen.values()):
        new_name, is_left_out = visit.field(f"name:{fold(name)}"), visit.field(f"omit:{fold(name)}")
        if fold(name) in named and not new_name:
            names.append((name, ""))
        elif _takes_others(study):
            names.append((name, "" if is_left_out else new_name or name))
    study.save_options(matching.with_columns(study.options, local, names, typed.derive), 2)
    return go(url_of(study, "values"))


def _check(visit: Visit, study: Participation) -> problems.TableCheck:
    return problems.check(_table(visit, study), study.invitation.plan.question, is_codebook=study.is_member)


def show_values(visit: Visit) -> Response:
    study = visit.participation()
    if study.choices.steps_done < 2 or visit.console.clients.lacks_password(study):
        return go(url_of(study, "columns"))
    checked, wanted = _check(visit, study), {each.name: each for each in _wanted(study)}
    levels = {name: each.levels for name, each in wanted.items()}
    cells = [each for each in checked.unsettled if each.text]
    questions = [(each, matching.suggest_meaning(each, levels.get(each.column, ()))) for each in cells]
    read = [each for each in checked.findings if not (each.cause or each.is_suspect)]
    listed_apart = {(each.column, each.text) for each in checked.findings}
    earlier = [recode for recode in study.options.recode if recode[:2] not in listed_apart]
    values: dict[str, Any] = {
        "questions": questions,
        "read": read,
        "earlier": earlier,
        "levels": levels,
        "wanted": wanted,
    }
    values["whole"] = [each for each in checked.unsettled if not each.text]
    return visit.show("values", study=study, checked=checked, recodes=study.options.recode, **values)


def settle_values(visit: Visit) -> Response:
    """Save the meanings. Each numbered question of the form states its column, its text and what it was read as."""
    study = visit.participation()
    if study.choices.steps_done < 2:
        return go(url_of(study, "columns"))
    meanings = {}
    for number in (key.removeprefix("of:") for key in visit.form if key.startswith("of:")):
        meaning = visit.field(f"number:{number}") or visit.field(f"meaning:{number}")
        if meaning != visit.field(f"was:{number}"):
            meanings[visit.field(f"of:{number}"), visit.field(f"text:{number}")] = meaning
    missing = tuple(filter(None, map(str.strip, visit.field("missing").splitlines())))
    before = study.options
    study.save_options(replace(matching.with_meanings(before, meanings), missing=missing), 2)
    if not (_check(visit, study).is_clean or (study.is_member and visit.field("do") == "anyway")):
        return go(url_of(study, "values") + "?saved")
    study.choose(steps_done=3, reuses_choices=False)
    return go(url_of(study, "review"))


PAGES = [
    page("/study/{key}/data", show_data, choose_data),
    page("/study/{key}/columns", show_columns, match_columns),
    page("/study/{key}/values", show_values, settle_values),
]
