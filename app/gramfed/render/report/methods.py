"""The methods section, made from the result so that it is true of this very study."""

from collections.abc import Iterator

from gramfed.render import covariance
from gramfed_core.analyses.groups import names_of
from gramfed_core.analyses.results.model_terms import Terms
from gramfed_core.data.features import SITE
from gramfed_core.disclosure.publication import hidden_note
from gramfed_core.engine.digits import count
from gramfed_core.engine.display import with_and
from gramfed_core.names import listed, printable
from gramfed_core.result import Result
from gramfed_core.settings import load_toml


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _pooling(result: Result) -> Iterator[str]:
    sites = f"{_count(len(result.sites), 'site')} ({with_and(result.sites)})"
    yield f"We analysed {_count(result.n, 'row')} from {sites} with gramfed."
    if result.sites_left_out:
        yield f"Invited but not included: {with_and(result.sites_left_out)}."
    if result.rows == "own":
        yield "Each analysis used the rows that had all of its own variables."
    elif result.tables:  # each says which rows it used
        if result.columns or any(table not in ("table", "survey") for table, *_ in result.estimates()):
            yield "All analyses but the tables used the same rows: those that had every variable of any of them."
    else:
        yield "Rows that lacked any variable of the study were dropped, and all analyses used the rows that remained."
    plan = load_toml(result.plan or "", "The result's plan")
    if "subset" in plan:
        yield f"Only the rows where {plan['subset']} were used."
    if "derive" in plan:
        yield f"Each site derived {with_and([f'{name} as {text}' for name, text in plan['derive'].items()])}."
    if result.flow and (missing := result.flow.largest_first()):
        counts = (f"{result.labels.label(name)} ({count(n)})" for name, n in missing)
        some = f"Of {result.flow.rows:,} rows, some" if result.flow.rows else "Some rows"
        yield f"{some} lacked a value of {listed(counts, 200)}."
    yield from result.remedies
    if result.batches:
        yield (
            f"The counts, sums and cross-products of {_count(len(result.batches), 'earlier run')}, taken to hold "
            "different rows, were added up."
        )
    elif result.fingerprint:
        yield (
            "No row left its site. Each site sent only counts, sums and cross-products, under pairwise masks that "
            "cancel in the total over the sites (secure aggregation after Bonawitz et al., 2017), in "
            f"{_count(result.rounds, 'round')}. The study's fingerprint is {result.fingerprint}."
        )
    else:
        yield "The data was read on one machine, and the sites' counts, sums and cross-products were added unmasked."
    if result.privacy:
        yield result.privacy.sentence()
        return
    arithmetic = (
        "without rounding" if result.precision == "exact" else "in double precision about a point near the mean"
    )
    behind = " behind the means" + " and covariances (divisor n − 1)" * covariance.is_asked(result)
    yield f"The sums{behind} were formed {arithmetic}."
    if result.min_count > 1:
        yield hidden_note(result)
    for name, unit in result.dates.items():
        yield f"{name} counts {unit} since 1 January 1970."


def _references(result: Result) -> Iterator[str]:
    users: dict[str, list[str]] = {}
    for model in result.models.values():
        terms = Terms(model)
        for name in filter(terms.reference, model.categories):
            users.setdefault(f"{terms.reference(name)} for {result.labels.label(name)}", []).append(model.name)
    if users:
        is_plain = len(users) == len({reference.rpartition(" for ")[2] for reference in users})
        named = [each if is_plain else f"{each} (in {with_and(models)})" for each, models in users.items()]
        yield f"Reference levels: {with_and(named)}."


def _groups(result: Result) -> Iterator[str]:
    grouped = {name for model in result.models.values() for name in (model.unit, *names_of(model.cluster))}
    shared = {name for model in result.models.values() for name in model.shared}
    if (resampled := result.bootstrap) and not resampled.shared:
        grouped.add(resampled.cluster)
    if names := sorted(name for name in grouped - shared if name and name != SITE):
        yield f"Each group of {with_and(names)} was taken to lie within one site."
    if shared:
        yield f"The groups of {with_and(sorted(shared))} are shared by the sites."


def methods(result: Result) -> str:
    """Write the methods section's paragraphs, one to a line."""
    failed = (f"“{name}” was planned but could not be estimated." for name in result.failed)
    paragraphs = [
        " ".join(_pooling(result)),
        *(estimate.methods() for _, _, estimate in result.estimates()),
        " ".join([*failed, *_references(result), *_groups(result)]),
    ]
    return "\n".join(map(printable, filter(None, paragraphs)))
