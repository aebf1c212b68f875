"""Units, clusters and periods in a plan: their names, and warnings that the sites may share them after all."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from gramfed_core.data.categories import number_of
from gramfed_core.data.design import Catalogue
from gramfed_core.data.features import SITE
from gramfed_core.data.periods import check_period_order, in_time_order
from gramfed_core.engine.question import within_site
from gramfed_core.errors import PlanError
from gramfed_core.estimation.group import Group
from gramfed_core.names import fold, listed, quoted
from gramfed_core.settings import Settings, toml_key

Labels = Mapping[str, Collection[str]]  # those that a site has in each column of groups

_PERIOD_NAME = re.compile(r"(?:year|yr|quarter|month|week|day|date|period|wave|season|time)s?|(?:f|cal)year")
_PERSON_NAME = re.compile(r"(?:patient|pat|pt|subject|subj|participant|person|record)s?(?:id|no|nr)?|pid")
_SERIAL = re.compile(r"\D*(\d{1,18})")
_PERIOD_LABEL = re.compile(
    r"(?:19|20)\d\d(?:[-/. ]?[QMWqmw]\d\d?|[-/.]\d\d?(?:[-/.]\d\d?(?:[ T].*)?)?)?|\d\d?[-/.]\d\d?[-/.](?:19|20)?\d\d"
)


def read_group(table: Settings, key: str, default: str = "") -> str:
    """Read a key that names a column of groups, or the site."""
    return checked_group(table, key, table.text(key, default))


def checked_group(table: Settings, key: str, name: str) -> str:
    if name.startswith("@") and fold(name) != SITE:
        raise table.error(key, f'must be a column or "{SITE}".')
    return SITE if fold(name) == SITE else name


def periods(name: str, catalogue: Catalogue) -> Group:
    """Return the periods of a model's `time` column, as groups that the sites share and number in order."""
    if not name:
        return Group()
    if catalogue.vocabulary.is_derived(name):
        raise PlanError(f"{quoted(name)} is derived, but `time` must be a column of the data.")
    if len(catalogue.levels(name)) < 2:
        raise PlanError(
            f"`time` names {quoted(name)}, so list all its periods in their order under [levels]: "
            f'{toml_key(name)} = ["2019", "2020", "2021"]'
        )
    check_period_order(name, catalogue.levels(name))
    return Group.shared(catalogue.vocabulary.named(name))


def period_warnings(name: str, catalogue: Catalogue) -> list[str]:
    """Warn if the periods are out of order or unevenly spaced, since a lag counts positions under [levels]."""
    periods = list(catalogue.levels(name)) if name else []
    if None in map(number_of, periods) and (ordered := in_time_order(periods)) != periods:
        return [f"The periods of {quoted(name)} follow [levels], but the order of time seems to be {listed(ordered)}."]
    numbers = [number for level in periods if (number := number_of(level)) is not None]
    steps = {round(later - earlier, 9) for earlier, later in itertools.pairwise(numbers)}
    if not steps or len(numbers) < len(periods) or (len(steps) == 1 and min(steps) > 0):
        return []
    return [
        f"The periods of {quoted(name)} do not rise by even steps. Each is taken to follow the one before it under "
        "[levels]. If there is a gap between two, list the periods in it too."
    ]


def names_of(stated: str | tuple[str, ...] | None) -> tuple[str, ...]:
    """Return the columns that a plan's key names: none, one or two."""
    return stated if isinstance(stated, tuple) else (stated,) if stated else ()


def group_title(column: str, shared: Collection[str]) -> str:
    return "site" if column == SITE else column if column in shared else f"{column} within site"


def _sharing_warning(name: str, evidence: str) -> str:
    return (
        f"{within_site(name)} But {evidence}. If the sites share these groups, the numbers are wrong: "
        f"list the values of {quoted(name)} under [levels] in the plan."
    )


def _is_named(name: str, words: re.Pattern[str]) -> bool:
    return any(words.fullmatch(word.lower()) for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", name))


def _numbers_own_people(name: str, sites: Sequence[Labels]) -> bool:
    """Tell whether a column is named for people, and each site numbers them from 1, with at most half left out."""

    def is_serial(labels: Collection[str]) -> bool:
        return all((found := _SERIAL.fullmatch(label)) and int(found[1]) <= 2 * len(labels) for label in labels)

    is_of_people = fold(name) == "id" or _is_named(name, _PERSON_NAME)
    return is_of_people and all(is_serial(labels.get(name, ())) for labels in sites)


def assumptions(names: Iterable[str], catalogue: Catalogue) -> list[str]:
    """Return a warning for each column of groups that is named like a period, but is not under [levels]."""
    evidence = "its name suggests periods, which all sites have"
    return [
        _sharing_warning(name, evidence)
        for name in names
        if _is_named(name, _PERIOD_NAME) and not catalogue.levels(name)
    ]


def own_label_warnings(labels: Labels) -> list[str]:
    """Warn of groups whose labels at one site look like periods. No warning quotes a label."""
    return [
        _sharing_warning(name, "its labels look like years or dates")
        for name, seen in labels.items()
        if seen and all(map(_PERIOD_LABEL.fullmatch, seen))
    ]


def common_label_warnings(sites: Sequence[Labels]) -> list[str]:
    """Warn of groups whose labels occur at several sites, unless the column's name has given a warning already."""
    warnings = []
    for name in (name for name in sites[0] if len(sites) > 1 and not _is_named(name, _PERIOD_NAME)):
        counts = Counter(label for labels in sites for label in labels.get(name, ()))
        if (repeated := sum(count > 1 for count in counts.values())) and not _numbers_own_people(name, sites):
            warnings.append(_sharing_warning(name, f"{repeated:,} of its {len(counts):,} labels are at several sites"))
    return warnings
