"""The policy as a form, with each rule explained."""

import re
from dataclasses import replace

from starlette.responses import Response

from gramfed.console.visit import Visit, go, page, url_of
from gramfed.operations.site_paths import find_policy, policy_lines
from gramfed.render.consortium import AUTOMATIC_TRUST
from gramfed_core.analyses.registry import policy_kinds
from gramfed_core.disclosure.policy import Policy, line
from gramfed_core.disclosure.protection import TRUSTED
from gramfed_core.errors import Advice, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.need import PROMISES


@frozen
class PolicyField:
    """The field for one key of the policy. It takes a number, unless it has `choices` or is a list."""

    key: str
    title: str
    meaning: str
    choices: tuple[tuple[str, str], ...] = ()
    is_list: bool = False


_YES_NO = (("false", "No"), ("true", "Yes"))
GROUPS = {
    "Whom you trust": [
        PolicyField(
            "trust",
            "Trust the members of every study",
            f"With trust, any analysis's totals are sent, exactly. {' '.join(PROMISES[TRUSTED])}",
            (("none", "No: send one checked matrix"), ("members", "Yes: an agreement binds them")),
        ),
    ],
    "How many people stand behind a number": [
        PolicyField("min_sites", "Fewest sites in a total", "With only two, each can work out the other's sums."),
        PolicyField(
            "min_rows", "Fewest rows in an analysis", "Of your own rows. Under trust, of all sites' rows together."
        ),
        PolicyField(
            "min_count",
            "Fewest people behind a sum",
            "A sum of values, such as ages, over one or two people would give theirs away.",
        ),
        PolicyField(
            "min_cell",
            "Fewest people behind a count",
            "At 1, a total may show that one person at some site has a rare condition, but none of their values.",
        ),
        PolicyField(
            "max_leverage",
            "Most that one row may stand out",
            "From 0 to 1. It catches one extreme value that dominates a sum. 1 turns the rule off.",
        ),
        PolicyField(
            "judge",
            "Whose rows count toward those numbers",
            "Only totals are read, so other sites' rows can cover a small group here. That relies on their word.",
            (("site", "Only ours"), ("mixed", "Ours, and all for small groups")),
        ),
        PolicyField(
            "colluders",
            "Sites that might subtract their own sums",
            "Cover from other sites must still hold if this many of them work together.",
        ),
    ],
    "What may be asked": [
        PolicyField(
            "columns", "Columns that may be used", "The study's names, with commas. Empty allows all.", (), True
        ),
        PolicyField(
            "analyses",
            "Kinds of analysis that may be run",
            f"Empty allows all. The kinds are {', '.join(policy_kinds())}.",
            is_list=True,
        ),
        PolicyField(
            "allow_site_means",
            "Allow totals that show this site's own averages",
            "They are no person's values, and papers often print them.",
            _YES_NO,
        ),
        PolicyField(
            "allow_repeat",
            "Allow a study that differs little from an earlier one",
            "Two totals that differ by a few rows can be subtracted, which shows those rows.",
            _YES_NO,
        ),
    ],
    "Answers with noise, for analysts whom you do not know": [
        PolicyField(
            "epsilon",
            "Privacy budget, ε",
            "The most that this site may ever spend under differential privacy. At 0 it answers no such question.",
        ),
        PolicyField("delta", "Chance that the promise fails, δ", "It should be well below one over your people."),
        PolicyField("require_noise", "Send only totals with noise", "Any exact total voids that promise.", _YES_NO),
    ],
    "Who decides": [
        PolicyField(
            "require_fingerprint",
            "Require a compared fingerprint",
            "It shows that nobody poses as a site. The console always asks; this binds the command line too.",
            _YES_NO,
        ),
        PolicyField(
            "approve",
            "Who approves a consortium's questions",
            f"To approve automatically, you must list the columns above. {AUTOMATIC_TRUST}",
            (("ask", "A person, each time"), ("auto", "These rules, automatically")),
        ),
        PolicyField("daily_questions", "Most automatic approvals in a day", "Further questions wait for a person."),
    ],
}
RULES = [rule for rules in GROUPS.values() for rule in rules]


def entered(policy: Policy) -> dict[str, str]:
    """Return the text of each field. `further` has the lines of any rule that has no field of its own."""
    fields = {}
    policy = replace(policy, judge="mixed") if policy.judge == "pooled" else policy  # which is how it acts
    for rule in RULES:
        value = getattr(policy, rule.key)
        fields[rule.key] = "\n".join(value or ()) if rule.is_list else "" if value is None else str(value).lower()
    # A name that holds a comma or a bracket would not come back from its field.
    exact = [rule.key for rule in RULES if not rule.is_list or _is_kept(rule, fields[rule.key], policy)]
    in_fields = {line(key, getattr(policy, key)) for key in exact if getattr(policy, key) is not None}
    further = [text for text in policy.lines() if text not in in_fields]
    # An empty list allows nothing, and an empty field everything.
    further += [line(rule.key, ()) for rule in RULES if getattr(policy, rule.key) == ()]
    return fields | {"further": "\n".join(dict.fromkeys(further))}


def _is_kept(rule: PolicyField, text: str, policy: Policy) -> bool:
    return _value(rule, text) == list(getattr(policy, rule.key) or ())


def _value(rule: PolicyField, text: str) -> object:
    if rule.is_list:
        return [name for item in re.split("[\n,;]", text) if (name := item.strip(' "[]'))]
    if rule.choices:
        return {"true": True, "false": False}.get(text, text)
    if not re.fullmatch(r"([0-9]{1,12}[.,]?|[0-9]{0,12}[.,][0-9]+)(e-[0-9]{1,2})?", text):
        raise PlanError(f"“{rule.title}” needs a number.")
    return int(text) if text.isdecimal() else float(text.replace(",", "."))


def show_policy(visit: Visit) -> Response:
    home, back = visit.home(), visit.study_in_form()
    fault: Advice = ()
    try:
        policy, path = find_policy(None, home)
    except PlanError as error:
        policy, path, fault = Policy(), None, error.args
    values = {key: visit.field(key) if visit.error else text for key, text in entered(policy).items()}
    facts = {"home": home, "path": path, "target": visit.policy_file(), "fault": fault, "back": back}
    return visit.show("policy", groups=GROUPS, values=values, defaults=entered(Policy()), **facts)


def change_policy(visit: Visit) -> Response:
    """Save the form. A further line prevails over a field, and may be pasted with the backticks of a message."""
    lines = {rule.key: line(rule.key, _value(rule, text)) for rule in RULES if (text := visit.field(rule.key))}
    further = "\n".join(each.strip("` ") for each in visit.field("further").splitlines())
    visit.change_policy("\n".join([*(lines | policy_lines(further, "“Further lines”")).values(), ""]))
    back = visit.study_in_form()
    return go(url_of(back, "review") if back else url_of(visit.home(), "policy") + "?saved")


PAGES = [page("/home/{home}/policy", show_policy, change_policy)]
