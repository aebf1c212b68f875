"""Which value of a survival status is the event, as far as its levels or its value labels say."""

import re
from collections.abc import Mapping, Sequence

from gramfed_core.data.categories import number_of
from gramfed_core.data.syntax import Literal
from gramfed_core.data.variable import Variable
from gramfed_core.errors import DataError, PlanError
from gramfed_core.names import fold, listed, quoted

_YES = re.compile(r"yes|y|true|ja|oui|s[ií]")
_NO = re.compile(r"no|n|false|none|nein|non|not|never|without|free|kein\w*")
_EVENT = re.compile(r"events?|dead|died|deaths?|deceased|(fail|relaps|recur|progress|uncensor)\w*|tot|verstorben")
_CENSORED = re.compile(r"alive|living|lost|(censor|surviv|zensier|lebend)\w*")


def _names_event(text: str) -> bool | None:
    """Return True for words such as "dead", False for "alive" or "no relapse", and None if they are not evident."""
    words = re.findall(r"[^\W\d_]+", fold(text))
    yes, no, event, censored = (any(map(kind.fullmatch, words)) for kind in (_YES, _NO, _EVENT, _CENSORED))
    if event == censored:
        return None if event or yes == no else yes
    return event != no


def _evident_event(first: str, second: str) -> int | None:
    """Return the position of the event. Both words must be known to overrule the usual order, which puts it last."""
    said = _names_event(first), _names_event(second)
    return 0 if said == (True, False) else 1 if said in ((False, True), (False, None), (None, True)) else None


def _choices(status: Variable, values: Sequence[object]) -> str:
    return "Say which is the event: " + " or ".join(f"Surv(time, {status} == {each})" for each in values) + "."


def event_level(status: Variable) -> int:
    """Return the position of the level that is the event: the higher of two numbers, or the one that says so."""
    if len(status.levels) == 2:
        first, second = map(number_of, status.levels)
        found = _evident_event(*status.levels) if first is None or second is None else int(second > first)
        # In a column named "alive" or "censored", yes is no event.
        is_inverted = _names_event(status.name) is False and _YES.fullmatch(fold(status.levels[found or 0]))
        if found is not None and not is_inverted:
            return found
    choices = [Literal.of(level) for level in status.levels if _names_event(level) is not False]
    raise PlanError(
        f"the status {quoted(status.name)} has the levels {listed(status.levels)}, and its event is not evident. "
        + _choices(status, choices[:5] if len(status.levels) > 2 else [*map(Literal.of, status.levels)])
        + " For Fine and Gray's model of competing risks, give the model a `cause`." * (len(status.levels) > 2)
    )


def check_states(status: Variable) -> None:
    """Refuse a status of competing risks that is not a category, or whose first level is plainly not censoring."""
    if not status.levels:
        raise PlanError(f"`cause` needs the states of {quoted(status.name)} under [levels], with censoring first.")
    first, *others = status.levels
    says_censoring = any(_CENSORED.fullmatch(fold(level)) or number_of(level) == 0 for level in others)
    if _names_event(first) or (says_censoring and _names_event(first) is None and number_of(first) != 0):
        raise PlanError(
            f"the first level of {quoted(status.name)} must be censoring, and it is {quoted(first)}. "
            "Reorder its [levels]."
        )


def cause_level(status: Variable, cause: str) -> int:
    """Return the position of the state that a model's `cause` names."""
    if cause not in status.levels[1:]:
        raise PlanError(
            f"`cause` must be a level of {quoted(status.name)} after the first: {listed(status.levels[1:])}."
        )
    return status.levels.index(cause)


def check_status_labels(status: Variable, labels: Mapping[str, str], place: str) -> None:
    """Refuse a status of codes whose value labels do not bear out R's rule, by which the higher code is the event."""
    if None in map(number_of, status.levels) or not labels.keys() & {"0", "1", "2"}:
        return
    codes = ("1", "2") if "2" in labels and "0" not in labels else ("0", "1")
    low, high = (labels.get(code, "") for code in codes)
    is_reversed = _names_event(low) is True or _names_event(high) is False
    # 0 for censored is a firm convention, but 1 and 2 are used in both orders.
    if _evident_event(low, high) != 1 and (is_reversed or codes[1] == "2"):
        shown = " and ".join(f"{code} as {quoted(labels[code])}" for code in codes if code in labels)
        raise DataError(
            f"{place}, column {quoted(status.name)}: the file labels {shown}, so {codes[1]} cannot be taken as the "
            f"event. {_choices(status, codes[:1] if _evident_event(low, high) == 0 else codes)}"
        )
