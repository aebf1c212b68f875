"""The one page that a data officer signs. Each promise on it is read from the site's `Decision` and its policy."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence

from gramfed.render.consortium import ALSO_SENT, AUTOMATIC_TRUST
from gramfed.render.dry_run import DryRun, data_parts, sent_parts
from gramfed.render.invitation import asked_in_words
from gramfed_core.disclosure.cover import CROSSINGS
from gramfed_core.disclosure.policy import Policy
from gramfed_core.disclosure.protection import MATRIX, PRIVATE, TRUSTED
from gramfed_core.engine.display import Part, with_and
from gramfed_core.errors import Advice
from gramfed_core.frozen import frozen
from gramfed_core.invitation import Invitation
from gramfed_core.names import fold, listed
from gramfed_core.need import PROMISES
from gramfed_core.protocol.messages import Charter

_MOST_NAMES, _MOST_ANALYSES = 24, 8  # on the page itself; the appendix has all
# The rules that a policy can loosen, for all columns or for one, each with what that risks.
_RISKS = {
    "min_rows": "totals over so few rows can give those rows away",
    "min_count": "a sum over one or two people gives their values away",
    "max_leverage": "one extreme person's value can be read from a sum",
    "allow_repeat": "subtracting an earlier study's totals can show the people who differ",
}
_AGREEMENT = "By signing you state that an agreement binds every reader to keep the totals confidential."


@frozen
class ApprovalPage:
    """What a site is asked, in plain words. It holds only text, so that it can be stored and printed again."""

    title: str = ""
    site: str = ""
    reference: str = ""  # the study's id and the hash of its plan
    sections: Sequence[tuple[str, Sequence[str]]] = ()  # each heading with its paragraphs
    appendix: Sequence[Part] = ()
    refusal: Advice = ()  # if there is one, nothing may be signed
    condition: str = ""  # on which the policy allows it
    approved_by: str = ""
    approved_at: str = ""

    @property
    def digest(self) -> str:
        """Return a hash of the page, by which an approval names the page that was read."""
        return hashlib.sha256(repr(self).encode(errors="replace")).hexdigest()


def _reference(charter: Charter) -> str:
    return f"Id {charter.study_id}, plan (SHA-256) {charter.plan_sha256}"


def _least(policy: Policy, rule: str, columns: Iterable[str]) -> str:
    """State a rule's count, with the columns that have another."""
    usual = getattr(policy, rule)
    others = [f"{count} for {name}" for name in columns if (count := policy.of_column(rule, name)) != usual]
    return f"{usual}" + (f" ({listed(others, 6)})" if others else "")


def _loosened(policy: Policy, columns: Sequence[str], rules: Iterable[str]) -> Iterator[str]:
    """Name each rule that is looser than its default, for any of these columns."""
    for rule in rules:
        default, sign = getattr(Policy(), rule), -1 if rule.startswith("min_") else 1
        loose = [name for name in columns if sign * policy.of_column(rule, name) > sign * default]
        if sign * getattr(policy, rule) > sign * default:
            yield f"Your policy loosens {rule}, so {_RISKS[rule]}."
        elif loose:
            yield f"Your policy loosens {rule} for {listed(loose, 6)}, so {_RISKS[rule]}."


def _who_takes_part(run: DryRun) -> Iterator[str]:
    roster = run.prepared.plan.roster
    fewest = max(run.policy.min_sites, roster.min_sites - roster.dropouts)
    yield f"{listed(roster.sites, _MOST_NAMES)}."
    if fewest >= len(roster.sites):
        yield f"All {len(roster.sites)} must remain, or there is no result."
    else:
        yield f"Some may stay away or drop out, but this site's sums go only into a total over {fewest} or more."
    if min(fewest, len(roster.sites)) <= 2:
        yield "With only two sites in a total, each can work out the other's sums."


def _columns(run: DryRun) -> Iterator[str]:
    schema, stats = run.prepared.outline.schema, run.prepared.data.stats
    labels = {name: spec.label for name, spec in schema.codebook.items() if spec.label}
    labels = {
        name: label if fold(name) in fold(label).split() else f"{label} ({name})" for name, label in labels.items()
    }
    used = dict.fromkeys(run.prepared.columns)
    yield f"{listed((labels.get(name, name) for name in used), _MOST_NAMES)}."
    yield f"They are read from {stats.rows_read:,} rows of {run.prepared.data.name}."
    if only_named := [name for name in run.prepared.offer if name not in used]:
        yield f"Of these further columns, only the name and kind leave: {listed(only_named, _MOST_NAMES)}."


def _what_leaves(run: DryRun) -> Iterator[str]:
    if run.protection == PRIVATE:
        yield "The sums and counts that these analyses need, each with this site's share of random noise."
    elif run.protection == TRUSTED:
        rounds = run.prepared.outline.most_rounds
        yield f"The exact sums and counts that these analyses need{f', in up to {rounds} rounds' * (rounds > 1)}."
    else:
        yield "One table of sums: the number of rows, the sum of each column, and the sum of each product of two."
    yield "They are masked, so that only their total over the sites can be read."
    yield "The site's name, the columns' names and its policy's limits leave openly. No row or identifier leaves."


def _safeguards(run: DryRun) -> Iterator[str]:
    if run.protection == PRIVATE:
        yield from (*PROMISES[PRIVATE], *run.notices[:1])
        return
    policy, columns = run.policy, run.prepared.columns
    rows, count = (_least(policy, rule, columns) for rule in ("min_rows", "min_count"))
    people = "people" if run.prepared.evidence.rows.id_column and run.protection != TRUSTED else "rows"
    if run.protection == TRUSTED:
        yield f"Over all sites together, an analysis needs at least {rows} rows."
        yield f"A column that varies must do so in at least {count} rows. This stops accidents, and no more."
    else:
        yield f"This site's sums rest on at least {rows} {people}, and each group's on at least {count}."
        if CROSSINGS in run.decision.checks:
            yield "Where two groups overlap in fewer here, the other sites must state that they make up the number."
    if people == "rows":
        yield "A person with several rows counts several times."


def _risks(run: DryRun) -> Iterator[str]:
    if run.protection == PRIVATE:
        yield "A person at two sites, or with several rows and no identifier, is protected less."
        yield from run.notices[1:]
        return
    policy, outline = run.policy, run.prepared.outline
    columns = run.prepared.columns
    if run.protection == TRUSTED:
        yield "A count may be of one person, and a reader who sets out to can work a person's values out of the totals."
        yield from _loosened(policy, columns, ("min_rows", "min_count"))
    else:
        yield f"Counts are exact, down to {_least(policy, 'min_cell', columns)}. An extreme person shows roughly."
        yield "A reader who already holds most people's other columns may learn the rest."
        yield from _loosened(policy, columns, _RISKS)
        if run.was_sent_under_trust:
            yield "Some of these columns were sent under trust before, and those totals can be combined with these."
    if outline.by_site:
        yield "Some totals go by site, so this site's own counts and sums can be worked out."
    elif policy.allow_site_means:
        yield "This site's own averages show if it alone has a group."
    if run.protection == TRUSTED:
        yield _AGREEMENT


def approval_page(run: DryRun, invitation: Invitation, analyst: str = "") -> ApprovalPage:
    """Describe a study, or an analyst's question in a consortium, as the dry run has decided it."""
    question = run.prepared.plan.question
    asked = list(asked_in_words(question))
    if len(asked) > _MOST_ANALYSES:
        asked[_MOST_ANALYSES - 1 :] = [f"And {len(asked) - _MOST_ANALYSES + 1} more, which the appendix lists."]
    coordinator = f"coordinator at {invitation.address}"
    readers = "The coordinator, every site and every analyst" if analyst else "The coordinator and every site"
    sections = [
        ("Who asks", [f"The analyst {analyst}, through the {coordinator}." if analyst else f"The {coordinator}."]),
        ("What is asked", asked),
        ("Who takes part", [" ".join(_who_takes_part(run))]),
        ("Which columns", list(_columns(run))),
        ("What leaves", [" ".join(_what_leaves(run))]),
        ("Who can read it", [f"{readers} can read the totals and the result."]),
        ("What protects a person", [" ".join(_safeguards(run))]),
        ("What could still show a person", list(_risks(run))),
    ]
    appendix = [*data_parts(run), *sent_parts(run), *[ALSO_SENT] * bool(analyst), *question.assumptions()]
    return ApprovalPage(
        question.name,
        invitation.site,
        _reference(invitation.charter),
        sections[:3] if run.refusal else sections,  # a promise holds only for what the policy allows
        [*appendix, *run.notices, f"The policy: {', '.join(run.policy.lines())}."],
        run.refusal.args if run.refusal else (),
        run.condition,
    )


def enrolment_page(invitation: Invitation, policy: Policy) -> ApprovalPage:
    """Describe enrolling in a consortium, which sends nothing from a site's rows."""
    decides = "You do, for each question, on a page like this one."
    if policy.approve == "auto":
        columns = listed(policy.columns or (), _MOST_NAMES) or "no column"
        decides = f"Your policy does, with no person, for up to {policy.daily_questions} questions a day on {columns}."
    risks = ["Without trust, this site answers only with one checked table of sums, and holds other questions."]
    risks.append(PROMISES[MATRIX][1])
    if policy.trusts_members:
        risks = ["This site trusts the members, so a reader who sets out to can work out a person's values."]
        risks += [AUTOMATIC_TRUST] * (policy.approve == "auto") + [_AGREEMENT]
    if policy.epsilon:
        noisy = f"Questions with [privacy] get totals with noise, until ε = {policy.epsilon:g} is spent."
        risks = [noisy, "All others are declined."] if policy.require_noise else [*risks, noisy]
    sections = [
        ("Who asks", [f"The consortium's analysts, through the coordinator at {invitation.address}."]),
        ("Who takes part", [f"{with_and(invitation.plan.roster.sites)}. A change of members needs your acceptance."]),
        ("What leaves now", ["The site's name and its public key. To enrol sends nothing from your rows."]),
        ("Who approves a question", [decides]),
        ("What leaves then", [f"The names of its columns, and masked sums. {ALSO_SENT}"]),
        ("What could still show a person", [*risks, *_loosened(policy, list(policy.column), _RISKS)]),
    ]
    appendix = [f"The policy: {', '.join(policy.lines())}."]
    return ApprovalPage(invitation.charter.name, invitation.site, _reference(invitation.charter), sections, appendix)
