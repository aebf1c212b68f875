"""Which columns a plan wants of a site, and which of the site's own columns and spellings probably mean them.

These are only suggestions. Nothing is read by them until a person has saved them as settings.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from gramfed_client.sources import ColumnProfile, ReadOptions
from gramfed_client.sources.read_stats import Finding
from gramfed_client.sources.values.words import says_no_number, wording
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.schema import Kind
from gramfed_core.data.syntax import names_in, parse_expression
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import Question
from gramfed_core.errors import DataError
from gramfed_core.frozen import frozen
from gramfed_core.names import code_key, fold, is_misspelling, quoted, twins_among

MISSING = "NA"  # as a recode spells it
_LIKELY = 0.55
_SURE_CODE = re.compile(r"-[0-9.]+|9{3,}[0-9.]*")
# Each line has the usual names of one thing.
_SYNONYMS = [
    line.split()
    for line in (
        "age alter edad âge leeftijd",
        "sex gender geschlecht sexe sexo",
        "sbp systolic systolisch sys",
        "dbp diastolic diastolisch dia",
        "smoking smoker smokes smoke tobacco raucher rauchen fumeur",
        "arm treatment group allocation randomisation randomization",
        "died death dead deceased mortality",
        "weight gewicht poids peso",
        "height größe taille altura",
        "diabetes diabetic dm",
        "hypertension htn",
        "id patient subject participant",
    )
]


@frozen
class PlanColumn:
    """A column of the plan."""

    name: str
    spec: ColumnSpec
    levels: tuple[str, ...]
    holds: str  # "numbers", "dates", "levels" or "labels"; empty where a codebook does not say
    is_required: bool


def wanted_columns(question: Question, *, is_codebook: bool) -> list[PlanColumn]:
    """Return the columns that a plan wants of a site. A codebook requires none, nor does a plan that names none."""
    is_required = not (is_codebook or question.is_open)
    if is_required:
        schema = Outline(question).schema
        names, numbers, labels = list(schema.columns), list(schema.numbers), schema.labels
    else:
        texts = filter(None, (*question.derive.values(), question.subset))
        read = [name for text in texts for name in names_in(parse_expression(text))]
        read += [name for each in question.analyses for name in each.mentioned]
        names = [*question.columns, *question.levels, *question.dates, *question.codebook, *question.require, *read]
        numbers, labels = [*question.columns, *(name for name, spec in question.codebook.items() if spec.range)], ()
        derived = set(map(fold, question.derive))
        names = list({fold(name): name for name in names if fold(name) not in derived}.values())
    specs = {fold(name): spec for name, spec in question.codebook.items()}
    levels = {fold(name): each for name, each in question.levels.items()}
    kinds = {"labels": labels, "numbers": numbers, "dates": question.dates, "levels": question.levels}
    holds = {fold(name): kind for kind, some in kinds.items() for name in some}
    return [
        PlanColumn(name, specs.get(key, ColumnSpec()), levels.get(key, ()), holds.get(key, ""), is_required)
        for name in names
        for key in [fold(name)]
    ]


def _words(name: str) -> list[str]:
    words = re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-zA-Z])", " ", name)))
    return [word for word in words if word not in ("of", "the", "at", "in")]


def _likeness(wanted: str, local: str) -> float:
    """Score from 0 to 1 how likely two column names are to mean the same."""
    ours, theirs = _words(wanted), _words(local)
    numbers = [re.findall("[0-9]+", name) for name in (wanted, local)]
    if not (ours and theirs) or (all(numbers) and numbers[0] != numbers[1]):
        return 0.0
    joined = "".join(ours)
    if joined == "".join(theirs):
        return 0.95
    shortness = 0.05 / len(theirs)
    if set(ours) <= set(theirs):
        return 0.85 + shortness
    initials = ("".join(word[0] for word in theirs), "".join(word if len(word) < 3 else word[0] for word in theirs))
    if len(joined) > 2 and any(each.startswith(joined) for each in initials):
        return 0.8 + shortness
    if any(joined in names and not set(names).isdisjoint(theirs) for names in _SYNONYMS):
        return 0.7 + shortness
    if all(len(word) > 3 and any(other.startswith(word[:5]) for other in theirs) for word in ours):
        return 0.65 + shortness
    return 0.6 * is_misspelling(wanted, local)


def _fit(wanted: PlanColumn, column: ColumnProfile) -> float:
    pairs = ((ours, theirs) for ours in (wanted.name, wanted.spec.label) for theirs in (column.name, column.label))
    score = max(_likeness(ours, theirs) for ours, theirs in pairs)
    if wanted.levels:
        values = {wording(column.value_labels.get(value, value)) for value in column.values}
        shared = values & set(map(wording, wanted.levels))
        if not values:
            return score - 0.4
        # A yes and a no fit any flag, but other levels tell the column.
        return max(score, 0.6) + 0.02 if len(shared - {"yes", "no"}) > 1 else score
    return score - 0.3 * (wanted.holds in ("numbers", "dates") and column.kind is Kind.TEXT)


def saved_columns(wanted: Sequence[PlanColumn], local: Sequence[str], options: ReadOptions) -> dict[str, str]:
    """Return the site's column for each of the plan's names that the saved settings already match."""
    renamed, ignored = {fold(old): new for old, new in options.rename}, set(map(fold, options.ignore))
    by_name = {fold(renamed.get(fold(name), name)): name for name in local if fold(name) not in ignored}
    return {each.name: by_name[fold(each.name)] for each in wanted if fold(each.name) in by_name}


def suggest_columns(
    wanted: Sequence[PlanColumn], columns: Sequence[ColumnProfile], known: Mapping[str, str]
) -> dict[str, str]:
    """Suggest a site's column for each of the plan's names that is not `known`, taking the best fits first."""
    free = [column for column in columns if column.name not in known.values()]
    fits = [
        (_fit(each, column), each.name, column.name) for each in wanted if each.name not in known for column in free
    ]
    found: dict[str, str] = {}
    for score, name, local in sorted(fits, key=lambda fit: -fit[0]):
        if score >= _LIKELY and name not in found and local not in found.values():
            found[name] = local
    return found


def with_columns(
    options: ReadOptions, local: Sequence[str], names: Sequence[tuple[str, str]], derive: Sequence[tuple[str, str]]
) -> ReadOptions:
    """Return the options with new renames. `names` pairs a site's column with its name in the study, or "" to omit it.

    A name that now stands for another column loses its recodes, and an earlier formula that converted it.
    """
    given: dict[str, str] = {}
    for old, new in names:
        if given.get(old) and new:
            both = f"{quoted(given[old])} and for {quoted(new)}"
            raise DataError(f"Your column {quoted(old)} is chosen for {both}. Choose another for one of them.")
        given[old] = given.get(old) or new
    taken = [fold(new) for new in given.values() if new]
    if twice := next((name for name in taken if taken.count(name) > 1), None):
        raise DataError(f"Two columns would be called {quoted(twice)}. Give one another name, or leave it out.")
    rename = tuple((old, new) for old, new in given.items() if new and fold(old) != fold(new))
    ignore = tuple(name for name in local if given.get(name) == "" or (name not in given and fold(name) in taken))

    def sources(pairs: Sequence[tuple[str, str]], without: Sequence[str]) -> dict[str, str]:
        return {fold(name): name for name in local if name not in without} | {fold(new): old for old, new in pairs}

    before, after = sources(options.rename, options.ignore), sources(rename, ignore)
    kept = {name for name, source in after.items() if before.get(name) == source}
    moved = {name for name, _ in options.derive if fold(name) in before.keys() & after.keys() - kept}
    derive = tuple(each for each in derive if not (each in options.derive and each[0] in moved))
    recode = tuple(each for each in options.recode if fold(each[0]) in kept)
    return replace(options, rename=rename, ignore=ignore, recode=recode, derive=derive)


def with_meanings(options: ReadOptions, meanings: Mapping[tuple[str, str], str]) -> ReadOptions:
    """Return the options with a recode for each column and text. An empty meaning only removes an earlier recode."""
    twins = twins_among([(text for _, text in meanings)])
    given = {(fold(column), code_key(text, twins)): (column, text, to) for (column, text), to in meanings.items()}
    kept = [recode for recode in options.recode if (fold(recode[0]), code_key(recode[1], twins)) not in given]
    return replace(options, recode=tuple(sorted([*kept, *(recode for recode in given.values() if recode[2])])))


def suggest_meaning(finding: Finding, levels: Sequence[str]) -> str:
    """Suggest what a value stands for: a level, a number, `MISSING` or nothing.

    Only the site knows what 1 or 2 means.
    """
    text = finding.label or finding.text
    if re.fullmatch(r"-?[0-9.]+", text):
        return MISSING if _SURE_CODE.fullmatch(text) else ""
    said = wording(text)
    if not levels and said in ("yes", "no"):
        return "1" if said == "yes" else "0"
    if says_no_number(text):
        return MISSING
    found = [level for level in levels if wording(level) == said]
    found = found or [level for level in levels if _may_mean(said, wording(level))]
    return found[0] if len(found) == 1 else ""


def _may_mean(text: str, level: str) -> bool:
    """Return whether a text may stand for a level: abbreviated, with a word after it, or misspelt."""
    words = _words(text)
    if level == "former" and words[:1] in (["ex"], ["past"], ["previous"], ["quit"]):
        return True
    if len(words) == 2 and words[0] == level and words[1].isalpha() and level not in ("yes", "no"):
        return True
    return text.isalpha() and (level.startswith(text) or is_misspelling(text, level))
