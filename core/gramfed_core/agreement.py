"""Which columns a study uses, given what each site says of its own: their names, kinds and codings, never a value."""

from collections.abc import Mapping
from dataclasses import field, replace

from gramfed_core.data.coding import Coding, conflict, doubts
from gramfed_core.data.schema import Kind
from gramfed_core.engine.question import Question
from gramfed_core.errors import Remedy, StudyError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, name_key, quoted, twins_among

Offer = Mapping[str, Kind]

_DATES = "dates, which count only where the plan names the column,"
_SELECTABLE = {Kind.NUMBER, Kind.EMPTY}
_HOLDS = {Kind.DAYS: "dates (days)", Kind.SECONDS: "dates with times (seconds)"}
_LACKS = {None: "absent", Kind.EMPTY: "empty", Kind.TEXT: "not numeric", Kind.DAYS: _DATES, Kind.SECONDS: _DATES}
_RENAME = Remedy("To give a site's column the others' name", "rename", "LOCAL=PLAN", is_complete=False)


@frozen
class Agreement:
    """What the sites' joins settle about the columns."""

    question: Question  # with its columns named
    left_out: dict[str, str]  # each column that some site has and the study does not use, and why
    dates: dict[str, str]  # the unit of each column of dates
    # For each column in use, how each site codes it, under "at north".
    codings: Mapping[str, Mapping[str, Coding]] = field(default_factory=dict)
    lacking: Mapping[str, list[str]] = field(default_factory=dict)  # the selected columns that each site lacks

    def comparing(self, by_site: Mapping[str, Mapping[str, Coding]]) -> "Agreement":
        """Return the agreement with the sites' codings added, and refuse codings that cannot be pooled."""
        # Only a column that has a sign or labels at some site can be in conflict, and most of a wide table have none.
        coded = {fold(name) for own in by_site.values() for name, each in own.items() if each.sign or each.labels}
        twins = twins_among([self.question.columns, *by_site.values()] if coded else ())
        by_site = {
            site: {name: each for name, each in own.items() if coded and fold(name) in coded}
            for site, own in by_site.items()
        }
        spelling: dict[str, str | None] = {fold(name): None for name in self.left_out}
        spelling |= {name_key(name, twins): name for name in self.question.columns}
        codings: dict[str, dict[str, Coding]] = {}
        keys = {name: name_key(name, twins) for name in set[str]().union(*by_site.values())}
        for site, offered in by_site.items():
            for name, coding in offered.items():
                if spelled := spelling.setdefault(keys[name], name):
                    codings.setdefault(spelled, {})[f"at {site}"] = coding
        for name, by_place in codings.items():
            if cause := conflict(name, by_place):
                raise StudyError(f"The sites disagree. {cause}")
        return replace(self, codings=codings)

    def conflict_at(self, site: str, own: Mapping[str, Coding]) -> str | None:
        """Return a conflict that only this site can see: its numbers are fractions where others have percent signs."""
        shares = {fold(name): coding for name, coding in own.items() if coding.fractions}
        causes = (
            conflict(name, {**by_place, f"at {site}": shares[fold(name)]})
            for name, by_place in self.codings.items()
            if fold(name) in shares
        )
        return next(filter(None, causes), None)

    def doubts(self) -> list[str]:
        return [doubt for name, by_place in self.codings.items() for doubt in doubts(name, by_place)]

    def warnings(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for column, reason in self.left_out.items():
            by_reason.setdefault(reason, []).append(column)
        left_out = [f"Columns left out ({reason}): {listed(names, 40)}." for reason, names in by_reason.items()]
        lacking = [
            f"{site} brings no numbers for {len(names):,} of the many columns, which count as missing there: "
            f"{listed(names, 8)}."
            for site, names in self.lacking.items()
            if names
        ]
        return left_out + lacking + self.doubts()


def agree(question: Question, offers: Mapping[str, Offer]) -> Agreement:
    """Settle the study's columns from the sites' offers, in the first site's order and spelling."""
    spelling: dict[str, str] = {}
    twins = frozenset() if question.is_open else twins_among(offers.values())
    kinds: dict[str, dict[str, Kind]] = {}
    for site, offer in offers.items():
        for name, kind in offer.items():
            kinds.setdefault(spelling.setdefault(name_key(name, twins), name), {})[site] = kind
    absent: dict[str, list[str]] = {}
    if question.selections:
        has_numbers = (name for name, by_site in kinds.items() if not _SELECTABLE.isdisjoint(by_site.values()))
        question = replace(question, selected=tuple(filter(question.selects, has_numbers)))
        absent = {site: [name for name in question.selected if site not in kinds[name]] for site in offers}
    if not question.is_open:
        return Agreement(question, {}, _units(kinds), lacking=absent)

    left_out = {}
    for name, by_site in kinds.items():
        lacking: dict[str, list[str]] = {}
        for site in offers:
            if not question.takes(name, by_site.get(site)):
                lacking.setdefault(_LACKS[by_site.get(site)], []).append(site)
        if lacking:
            places = {why: "every site" if len(at) == len(offers) else listed(at) for why, at in lacking.items()}
            left_out[name] = "; ".join(f"{why} at {where}" for why, where in places.items())
    agreement = Agreement(question.with_found(name for name in kinds if name not in left_out), left_out, {})
    if not agreement.question.columns:
        raise StudyError(" ".join(["The sites have no numeric column in common.", *agreement.warnings()]), _RENAME)
    usable = [name for name, by_site in kinds.items() if any(question.takes(name, kind) for kind in by_site.values())]
    unshared = [name for name in usable if len(kinds[name]) < len(offers)]
    if 2 * len(unshared) > len(usable):
        raise StudyError(
            f"Most numeric columns are not shared by all sites: {listed(unshared)}. gramfed stacks the rows of "
            "different people, and cannot join different columns of the same people. If the sites do hold different "
            "people, name the `columns` in the plan, or have the sites rename theirs to match.",
            _RENAME,
        )
    return agreement


def _units(kinds: Mapping[str, Mapping[str, Kind]]) -> dict[str, str]:
    units = {}
    for name, by_site in kinds.items():
        first_with: dict[Kind, str] = {}
        for site, kind in by_site.items():
            if kind is not Kind.EMPTY:  # such a site adds zeros to the analyses that need the column
                first_with.setdefault(kind, site)
        if len(first_with) > 1:
            raise StudyError(
                f"The sites disagree on column {quoted(name)}: "
                + ", ".join(f"{_HOLDS.get(kind, kind.value)} at {site}" for kind, site in first_with.items())
                + ". Every site must hold dates there or none, and [dates] in the plan settles days or seconds."
            )
        if first_with and Kind.NUMBER not in first_with:
            units[name] = next(iter(first_with)).value
    return units
