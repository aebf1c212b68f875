"""The parts of a survival formula that get no coefficient: Surv(time, status) and strata()."""

from collections.abc import Iterable

from gramfed_core.data.arguments import matched
from gramfed_core.data.syntax import THE_SITE, Call, Literal, Name, Tree
from gramfed_core.errors import PlanError

_SITE_IN_R = (Literal.of(THE_SITE.text), Name(THE_SITE.text))  # whose grammar has no bare @site


def _is_call(tree: Tree, function: str) -> bool:
    return isinstance(tree, Call) and tree.function in (function, f"survival::{function}")


def is_strata(tree: Tree) -> bool:
    return _is_call(tree, "strata")


def survival_outcome(left: Tree) -> tuple[Tree | None, Tree, Tree] | None:
    """Return any start, the time and the status of Surv(), or None if the outcome is something else."""
    if not (isinstance(left, Call) and _is_call(left, "Surv")):
        return None
    given = matched(left, ("time", "time2", "event", "type"))[0]
    kind = given.pop("type", None)
    kinds = (None, Literal.of("mstate"), Literal.of("counting" if len(given) == 3 else "right"))
    if kind not in kinds or len(given) < 2 or "time" not in given:
        raise PlanError(
            "Surv() takes a time and a status, as in Surv(time, status) or Surv(start, stop, status). Left and "
            "interval censoring are not supported."
        )
    if len(given) == 3:
        return given["time"], given["time2"], given["event"]
    return None, given["time"], given.get("event") or given["time2"]


def strata_in(calls: Iterable[Tree], *, has_time: bool) -> tuple[Tree, ...]:
    """Return the stratifying variables: the arguments of a formula's calls of strata()."""
    found = [call for call in calls if isinstance(call, Call)]
    if found and not has_time:
        raise PlanError("strata() is for a Cox model, whose outcome is Surv(time, status).")
    if any(not call.arguments or any(call.keywords) for call in found):
        raise PlanError("strata() takes columns or @site, and no option.")
    trees = (tree for call in found for tree in call.arguments)
    return tuple(dict.fromkeys(THE_SITE if tree in _SITE_IN_R else tree for tree in trees))
