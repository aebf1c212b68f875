"""Answering a question from the totals of an earlier one, so that no site is asked again."""

from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.consortium.asked import SHORT_ID
from gramfed_core.disclosure.protection import TRUSTED, one_matrix
from gramfed_core.engine.driver import Driver, Totals
from gramfed_core.engine.flow import Flow, flow_length
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import GramfedError
from gramfed_core.moments.moments import select
from gramfed_core.outcome import result_of
from gramfed_core.plan import Plan, plan_text
from gramfed_core.result import Result
from gramfed_core.study import Study, strictest_of


def joint_terms(outline: Outline) -> list[str]:
    """Return the terms of the one Gram matrix that a plan with common rows sends."""
    return [feature.name for feature in outline.joint.features] if outline.joint in outline.analyses else []


def needed_terms(plan: Plan) -> set[str] | None:
    """Return the terms of a plan's one Gram matrix, or None if the plan needs more than that."""
    if plan.question.is_open:
        return None
    outline = Outline(plan.question)
    return set(joint_terms(outline)) if one_matrix(outline) and outline.joint in outline.analyses else None


def _has_same_rows(now: Outline, then: Outline, flow: Flow) -> bool:
    """Return whether two plans have the same rows. The earlier may have read more columns, if no row lacked those."""
    ours, theirs = now.rows[now.joint], then.rows[then.joint]
    if ours == theirs:
        return True
    further = [name for name in then.schema.columns if name not in now.schema.columns]
    return (
        replace(ours, present=theirs.present) == theirs
        and ours.present <= theirs.present
        and len(theirs.present - ours.present) == len(further)
        and all(flow.missing.get(name, 0) == 0 for name in further)
    )


def _is_read_alike(now: Outline, then: Outline) -> bool:
    ours, theirs = now.schema, then.schema
    tables = ((ours.levels, theirs.levels), (ours.dates, theirs.dates), (ours.codebook, theirs.codebook))
    return (
        set(ours.columns) <= set(theirs.columns)
        and ours.missing == theirs.missing
        and now.question.precision == then.question.precision
        and all(mine.get(name) == other.get(name) for mine, other in tables for name in ours.columns)
    )


def _sliced(study: Study, plan: Plan) -> Result | None:
    """Answer a plan from a submatrix of the study's Gram matrix, if that has its terms on the same rows."""
    earlier, agreement, state = study.driver, study.agreement, study.state
    if earlier is None or agreement is None or earlier.flow is None or plan.question.is_open:
        return None
    now, then = Outline(plan.question), earlier.outline
    if then.joint not in earlier.finished or earlier.notes or not (one_matrix(now) and now.joint in now.analyses):
        return None
    places = {feature: place for place, feature in enumerate(then.joint.features)}
    if not (places.keys() >= set(now.joint.features) and _is_read_alike(now, then)):
        return None
    if not _has_same_rows(now, then, earlier.flow):
        return None
    moments = select(earlier.finished[then.joint], [places[feature] for feature in now.joint.features])
    driver = Driver(now)
    [query], trusts = driver.queries, study.result().protection == TRUSTED
    flow = np.zeros(flow_length(now.schema.columns), np.int64)
    driver.advance(Totals({query: [replace(moments, columns=query.names)]}, driver.site_counts(flow, trusts=trusts)))
    missing = {name: count for name, count in earlier.flow.missing.items() if name in now.schema.columns}
    driver.flow = Flow(earlier.flow.rows, missing)
    dates = {name: unit for name, unit in agreement.dates.items() if name in now.schema.columns}
    codings = {name: coding for name, coding in agreement.codings.items() if name in now.schema.columns}
    agreed = replace(agreement, question=plan.question, left_out={}, dates=dates, codings=codings)
    about: dict[str, Any] = {
        "study_id": state.charter.study_id,
        "fingerprint": state.fingerprint,
        "sites": state.cohort,
    }
    strictest = strictest_of(state.joins[site].rules for site in state.members)
    return result_of(driver, agreed, strictest=strictest, plan=plan_text(plan), **about)


def answer_from(study: Study, plan: Plan) -> Result | None:
    """Return the earlier result of the same plan, or a slice of its matrix on the same rows, with a warning of that."""
    if study.state.cohort != plan.roster.sites:
        return None
    try:
        result = study.result() if study.plan == plan else _sliced(study, plan)
    except GramfedError:
        return None
    note = (
        f"No site was asked: this is from the totals of question {study.state.charter.study_id[:SHORT_ID]}. "
        "Each site has just confirmed that its files are unchanged."
    )
    return result and replace(result, warnings=(*result.warnings, note))
