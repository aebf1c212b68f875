"""`Objection`: what a site has against a study, with the remedies."""

from collections.abc import Iterable, Sequence

from gramfed_core.errors import PolicyError
from gramfed_core.frozen import frozen

_SHOWN = 12
TRUST_REMEDY = (
    "If an agreement binds all members to keep the totals confidential, --trust-members "
    '(or trust = "members" in the policy) lets this site take part as it is.'
)


@frozen
class Objection:
    """One broken rule. Its text may count a few people or name a line, so it never leaves the site."""

    rule: str  # as the policy states it
    problem: str
    remedy: str
    relaxed: tuple[str, ...] = ()  # the lines of a policy that would allow it
    risk: str = ""  # of those lines
    yields_to_trust: bool = True

    def text(self) -> str:
        lines = " and ".join(f"`{relaxed}`" for relaxed in self.relaxed)
        relax = f" Or put {lines} in the site's policy file (--policy), at the risk that {self.risk}." if lines else ""
        return f"This site's policy refuses the study ({self.rule}): {self.problem}\n{self.remedy}{relax}"


def refusal(objections: Sequence[Objection]) -> PolicyError:
    """Return one error for all the objections. The remedy that always works comes last, after the cheaper ones."""
    texts = [each.text() for each in objections[:_SHOWN]]
    if len(objections) > _SHOWN:
        texts.append(f"… and {len(objections) - _SHOWN:,} more objections.")
    rules = tuple(dict.fromkeys(each.rule.partition(" ")[0] for each in objections))
    if "trust" not in rules and all(each.yields_to_trust for each in objections):
        texts.append(TRUST_REMEDY)
    return PolicyError("\n\n".join(texts), rules)


def refuse(objections: Iterable[Objection]) -> None:
    if found := list(objections):
        raise refusal(found)


def counted(count: int, *, are_people: bool) -> str:
    """Return "2 people" where identifiers tell people apart, and else "2 rows"."""
    one, several = ("person", "people") if are_people else ("row", "rows")
    return f"{count:,} {one if count == 1 else several}"
