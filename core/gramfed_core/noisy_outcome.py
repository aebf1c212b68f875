"""From where a `NoisyDriver` stands to a `Result`. It holds noisy numbers alone, so nothing in it is hidden."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.noisy.driver import NoisyDriver
from gramfed_core.analyses.results.guarantee import Guarantee
from gramfed_core.disclosure.budget import largest_epsilon
from gramfed_core.disclosure.protection import PRIVATE
from gramfed_core.engine.display import sentence
from gramfed_core.errors import StudyError
from gramfed_core.moments.fixed import ONE
from gramfed_core.moments.moments import Moments
from gramfed_core.result import Result, build_result

_SEVERAL_ROWS = "The intervals take a person's rows to be independent. If they are not, set max_rows = 1."
_OF_COLUMNS = ("mean_ci", "mean_noise_share", "covariance_ci", "correlation_noise_share")


def noisy_result(
    driver: NoisyDriver, unfinished: str = "", warnings: Sequence[str] = (), rho_left: float | None = None, **about: Any
) -> Result:
    """Build the result. `rho_left` is the least that any site had before this study."""
    outline, privacy, done = driver.outline, driver.privacy, dict(driver.finished)
    failed = {each: driver.failed.get(each, unfinished) for each in driver.estimators if each not in done}
    notes = [f"{sentence(analysis.label)} has no estimate. {reason}" for analysis, reason in failed.items()]
    if not done:
        raise StudyError(" ".join(["The study has no result.", *notes]))
    columns = done.pop(outline.covariance, None)
    sections: dict[str, dict[str, Any]] = {}
    for analysis in (each for each in driver.estimators if each in done):
        sections.setdefault(analysis.section, {})[analysis.name] = done[analysis]
        notes += [f"{sentence(analysis.label)}: {warning}" for warning in done[analysis].warnings]
    most = max([1, *(each.analysed for each in done.values())])
    moments = columns.moments if columns else Moments((), most, np.array([most * ONE], dtype=object), exact=False)
    guarantee = Guarantee(
        privacy.epsilon,
        privacy.delta,
        driver.rho,
        privacy.unit or None,
        privacy.max_rows,
        None if rho_left is None else largest_epsilon(rho_left - driver.rho, privacy.delta),
        *(getattr(columns, key, None) for key in _OF_COLUMNS),
    )
    derived = outline.catalogue.vocabulary.derived
    result = build_result(
        moments,
        [*notes, *warnings, *[_SEVERAL_ROWS] * (privacy.max_rows > 1), *outline.doubts()],
        pca_correlation=outline.question.pca_correlation,
        study=outline.question.name,
        rows=outline.question.rows,
        failed={analysis.name: reason for analysis, reason in failed.items()},
        protection=PRIVATE,
        privacy=guarantee,
        rounds=driver.rounds_done,
        levels={**outline.schema.levels, **{name: each.levels for name, each in derived.items() if each.levels}},
        moments=moments,
        models=sections.pop("models", {}),
        sections=sections,
        **about,
    )
    return replace(result, correlation_ci=columns.correlation_ci if columns else None)
