"""The dry run: how a site's data is read, all that would leave the site, and the policy's verdict."""

import contextlib
import operator
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from gramfed.operations.problems import with_other_problems
from gramfed.operations.site_paths import find_policy
from gramfed.render.dry_run import DryRun
from gramfed_client.earlier_studies import SentStudy
from gramfed_client.home import Home, default_home, is_home
from gramfed_client.keyed_rows import Provenance
from gramfed_client.prepared_data import PreparedData
from gramfed_client.preparing import prepare_data
from gramfed_client.row_source import RowSource
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.collectors import Collector, Fold
from gramfed_core.errors import DataError
from gramfed_core.invitation import Invitation
from gramfed_core.plan import Plan


def dry_run(
    source: Callable[[], RowSource],
    plan: Plan,
    invitation: Invitation | None,
    home: Path | None,
    policy_path: Path | None,
    note: Callable[[str], None],
    *,
    trust: str | None = None,
    new_rows: bool = False,
) -> DryRun:
    """Review a study against the policy and the home's ledger, without contacting anyone or changing anything."""
    folder = home or (default_home(invitation.site) if invitation else None)
    policy, found_in = find_policy(policy_path, folder, note, trust)
    known = Home(folder) if folder and is_home(folder) else None
    with known.db if known else contextlib.nullcontext():
        rows = source()
        try:
            provenance = Provenance(known.key_for("rows") if known else bytes(32), new_rows)
            site = invitation.site if invitation else plan.roster.sites[0]  # with no invitation, any name serves
            prepared = prepare_data(rows, plan, policy, provenance, site=site)
        except DataError as error:
            raise error if plan.question.privacy else with_other_problems(error, rows, plan) from None
        past = known.ledger.sent(invitation.charter.study_id if invitation else "") if known else []
    return reviewed(prepared, past, invitation.site if invitation else None, policy, found_in)


def _ranges(prepared: PreparedData) -> dict[str, tuple[float, float]]:
    """Return the least and greatest value of each numeric column as it was read, before any log or power."""
    names = prepared.outline.schema.numbers

    def ends(*rows: Floats) -> Floats:
        return np.array([np.fmin.reduce(stacked := np.vstack(rows)), np.fmax.reduce(stacked)])

    ranges = Fold(RowSet(), lambda block: ends(block.rows.numbers), ends, np.full((2, len(names)), np.nan))
    found = cast("Fold[Floats]", prepared.scan([ranges])[0]).found
    return {name: (low, high) for name, (low, high) in zip(names, np.asarray(found).T, strict=True)}


def _counts(prepared: PreparedData) -> tuple[dict[RowSet, int], dict[Variable, Integers]]:
    """Count the rows of each analysis, and those of each level in the first analysis that has its category."""
    outline = prepared.outline
    queries = [query for query in outline.queries if not query.fits][::-1]
    categories = {variable: query.rows for query in queries for variable in query.read if variable.levels}
    row_sets = list(dict.fromkeys(outline.rows.values()))

    def by_level(category: Variable, rows: RowSet) -> Fold[Integers]:
        levels = np.arange(len(category.levels))
        return Fold(
            rows, lambda block: (block.codes(category)[:, None] == levels).sum(axis=0), operator.add, 0 * levels
        )

    counters: list[Collector] = [
        *(Fold(rows.before_fitting(), len, operator.add, 0) for rows in row_sets),
        *map(by_level, categories, categories.values()),
    ]
    found = (cast("Fold[Any]", each).found for each in prepared.scan(counters))
    return {rows: cast("int", next(found)) for rows in row_sets}, {each: np.asarray(next(found)) for each in categories}


def reviewed(
    prepared: PreparedData, past: Sequence[SentStudy], site: str | None, policy: Policy, found_in: Path | None
) -> DryRun:
    """Make the dry run of prepared data, given the studies that the site has sent sums to."""
    is_exact = not prepared.plan.question.privacy
    was_trusted = is_exact and bool(prepared.earlier.history(past, compares_rows=False).trusted)
    decision = prepared.before_joining(past)
    counts = _counts(prepared) if is_exact else ({}, {})
    return DryRun(prepared, site, policy, found_in, _ranges(prepared), *counts, decision, was_trusted)
