"""An error's remedies as buttons and links, and the page that carries a button out."""

from urllib.parse import quote

from starlette.responses import Response

from gramfed.console.visit import TEMPLATES, NotFoundError, Visit, go, page, url_of
from gramfed.operations.participation import Participation
from gramfed.operations.reading import read_options
from gramfed.operations.site_paths import policy_with
from gramfed_core.errors import POLICY, TRUST, Remedy
from gramfed_core.frozen import frozen

# For each setting that the console has a field for: the field's page, and its label.
_FIELDS = {
    "data": ("data", "Data"),
    "sheet": ("data", "Sheet"),
    "header-line": ("data", "Row of the column names"),
    "separator": ("data", "Separator"),
    "decimal": ("data", "Decimal mark"),
    "thousands": ("data", "Thousands mark"),
    "encoding": ("data", "Encoding"),
    "date-order": ("data", "Order of dates"),
    "row-names": ("data", "Row names"),
    "no-row-names": ("data", "Row names"),
    "table": ("data", "Table or view"),
    "query": ("data", "Query"),
    "batches": ("data", "Folder of batches"),
    "rename": ("columns", "Columns"),
    "ignore": ("columns", "Columns"),
    "derive": ("columns", "Formulas"),
    "recode": ("values", "Values"),
    "missing": ("values", "Codes that mean “missing”"),
    "id": ("review", "Column that tells people apart"),
    "new-rows": ("review", "None of these people is in an earlier study"),
    TRUST: ("review", "We trust the members"),
    "proxy": ("progress", "Proxy"),
    "ca": ("progress", "Certificate authority"),
    "decline": ("progress", "Decline"),
    "withdraw": ("progress", "We want to leave the study"),
}
_STEPS_BEFORE = {"data": 0, "columns": 2, "values": 2}  # that still stand after a change on each page


@frozen
class Control:
    """A link to a field, or a button that posts `setting=value`."""

    words: str
    link: str = ""
    posts: str = ""


def controls(remedy: Remedy, study: Participation | None) -> list[Control]:
    """Return the controls that carry a remedy out. There are none for a flag that only the command line has."""
    if remedy.setting == POLICY:
        lines = " and ".join(str(remedy.value).splitlines())
        return [Control(f"Put {lines} in the policy", posts=f"{POLICY}={remedy.value}")]
    if study is None or remedy.setting not in _FIELDS:
        return []
    step, label = _FIELDS[remedy.setting]
    step = "ask" if study.is_analyst else step  # an analyst has that one page
    if remedy.is_complete and (values := remedy.choices or ([remedy.value] if remedy.value else [])):
        words = {"missing": "Count {} as missing", "recode": "Read {}", "derive": "Use {}"}
        sentence = words.get(remedy.setting, f"Set “{label}” to {{}}")
        return [Control(sentence.format(value), posts=f"{remedy.setting}={value}") for value in values]
    # The query opens the folded part of the page, and a formula's draft goes into its field.
    return [Control(f"Go to “{label}”", f"{url_of(study, step)}?{remedy.setting}={quote(remedy.value or '')}#fields")]


def carry_out(visit: Visit) -> Response:
    setting, _, value = visit.field("remedy").partition("=")
    if setting == POLICY:
        visit.change_policy(policy_with(visit.home(), value))
    elif (study := visit.study_in_form()) and setting in _FIELDS and _FIELDS[setting][0] in _STEPS_BEFORE:
        given = {setting.replace("-", "_"): int(value) if setting == "header-line" and value.isdecimal() else value}
        steps_done = min(study.choices.steps_done, _STEPS_BEFORE[_FIELDS[setting][0]])
        study.save_options(read_options({"settings": study.settings_file, **given}), steps_done)
    else:
        raise NotFoundError
    return go("/" + visit.field("back").lstrip("/\\"))


TEMPLATES.globals["controls"] = controls
PAGES = [page("/home/{home}/remedy", lambda visit: visit.show("failed"), carry_out)]
