"""`Objection`: what a site has against a study, with the remedies."""

from collections.abc import Iterable, Sequence

from gramfed_core.errors import POLICY, TRUST, Advice, PolicyError, Remedy
from gramfed_core.frozen import frozen

_SHOWN = 12
TRUST_REMEDY = Remedy("If an agreement binds all members to keep the totals confidential", TRUST)


@frozen
class Objection:
    """One broken rule. Its text may count a few people or name a line, so it never leaves the site."""

    rule: str  # as the policy states it
    problem: str
    remedy: str  # in words; it may be empty
    relaxed: tuple[str, ...] = ()  # the lines of a policy that would allow it
    risk: str = ""  # of those lines
    yields_to_trust: bool = True
    settings: tuple[Remedy, ...] = ()  # the site's own flags that may answer it

    def advice(self) -> Advice:
        relax = [Remedy("", POLICY, "\n".join(self.relaxed), risk=self.risk)] if self.relaxed else []
        problem = f"This site's policy refuses the study ({self.rule}): {self.problem}\n"
        return problem, self.remedy, *self.settings, *relax


def refusal(objections: Sequence[Objection]) -> PolicyError:
    """Return one error for all the objections. The remedy that always works comes last, after the cheaper ones."""
    paragraphs = [each.advice() for each in objections[:_SHOWN]]
    if len(objections) > _SHOWN:
        paragraphs.append((f"… and {len(objections) - _SHOWN:,} more objections.",))
    rules = tuple(dict.fromkeys(each.rule.partition(" ")[0] for each in objections))
    if "trust" not in rules and all(each.yields_to_trust for each in objections):
        paragraphs.append(("With trust in the members, this site can take part as it is.", TRUST_REMEDY))
    return PolicyError(*[part for each in paragraphs for part in ("\n\n", *each)][1:], rules=rules)


def refuse(objections: Iterable[Objection]) -> None:
    if found := list(objections):
        raise refusal(found)


def counted(count: int, *, are_people: bool) -> str:
    """Return "2 people" where identifiers tell people apart, and else "2 rows"."""
    one, several = ("person", "people") if are_people else ("row", "rows")
    return f"{count:,} {one if count == 1 else several}"
