"""What to tell a site about text where a number belongs. No advice here may drop a real value."""

import re

from gramfed_client.sources.values.cells import as_text, python_values
from gramfed_client.sources.values.column import ColumnRules
from gramfed_client.sources.values.lookup import value_key
from gramfed_client.sources.values.markers import missing_advice
from gramfed_client.sources.values.words import SUMMARY, answer, is_genotype, says_no_number, says_no_value
from gramfed_core.data.periods import in_time_order
from gramfed_core.errors import Advice
from gramfed_core.names import code_key, quoted
from gramfed_core.settings import toml_key, toml_list

_LISTED_LEVELS = 30


def not_a_number(rules: ColumnRules, text: str, is_first: bool) -> Advice:
    texts = [cell for cell in rules.sample_texts() if not says_no_value(cell)]
    if not says_no_value(text) and 2 * sum(map(rules.raw.notation.is_number, texts)) < len(texts):
        return (f"{quoted(text)} is not a number: the column holds text.", needs_levels(rules))
    recode = rules.recode_remedy("To say what it stands for", text, "NUMBER")
    units = "If this row gives units, delete it." if is_first else ""
    advice: Advice
    if SUMMARY.fullmatch(text):
        advice = ("If this is a summary row, delete it.",)
    elif says_no_number(text):
        advice = units, missing_advice(text)
    elif re.fullmatch(r"\([0-9.,]+\)|[0-9.,]+-", text):
        advice = ("If it is negative, write it with a leading minus sign.",)
    elif re.match("[<>≤≥]", text):
        advice = "To drop such values would bias the result.", recode
    elif not re.search("[0-9]", text):
        advice = units, "Otherwise correct the cell." if is_first else "Correct the cell.", recode
    elif re.fullmatch(r"[^0-9]*[0-9][0-9.,]*[^0-9]*|[0-9.,]+ ?([-–/:±;| ]|to) ?[0-9.,;| ]+", text):
        advice = "Write one number alone.", recode
    else:
        advice = (missing_advice(text),)
    return f"{quoted(text)} is not a number.", *advice


def needs_levels(rules: ColumnRules) -> str:
    """Return the advice for a category that the plan does not declare, with the line to add."""
    found: dict[str, str] = {}
    for cells in rules.raw.whole():
        for cell in python_values(cells.unique(maintain_order=True).head(10 * _LISTED_LEVELS)):
            text = " ".join(as_text(cell).split())
            if not rules.markers.match(text):
                found.setdefault(text if is_genotype(text) else code_key(text), text[:60])
        if len(found) > _LISTED_LEVELS:
            return "If it is a category, the plan must list its levels under [levels]. Otherwise leave it out."
    levels = in_time_order(sorted(found.values(), key=lambda text: (answer(text) is not False, _rank(text))))
    return (
        "To use it as a category, the plan must list it under [levels], with the levels of all sites and the "
        f"reference first:\n[levels]\n{toml_key(rules.name)} = {toml_list(levels)}"
    )


def _rank(text: str) -> tuple[float, str]:
    key = value_key(text)
    return (float("inf"), key) if isinstance(key, str) else (float(key), "")
