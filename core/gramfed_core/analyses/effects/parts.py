"""The subanalyses of a [[model]], and how their findings join its result."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.effects.level_sizes import LevelSizes, SiteSizes
from gramfed_core.analyses.effects.subgroups import Subgroups
from gramfed_core.analyses.results.event_counts import FLAG_LEVELS
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method
from gramfed_core.data.features import SITE
from gramfed_core.engine.analysis import Analysis, Subanalysis
from gramfed_core.names import quoted


def parts_of(whole: Analysis, method: Method) -> Iterator[Subanalysis]:
    variables = dict.fromkeys(piece.variable for feature in method.design.regressors for piece in feature.pieces)
    flags = [replace(each, levels=FLAG_LEVELS) for each in variables if each.expression.is_truth and not each.levels]
    for category in (*method.categories.levels, *flags):
        if category.columns == (SITE,):
            yield SiteSizes(category.name, whole, LevelSizes(category, method.columns.weights))
    for column in method.stated.subgroups:
        yield Subgroups.of(whole, method, column)


def assembled(model: Model, columns: tuple[str, ...], found: Mapping[Any, Any], failed: Mapping[Any, str]) -> Model:
    """Return a model with what its parts found. `columns` are its `subgroups`, in the plan's order."""
    sizes = {part.name: counts for part, counts in found.items() if isinstance(part, SiteSizes)}
    refits = {part.name: each for part, each in found.items() if isinstance(part, Subgroups)}
    warnings = [f"It has no subgroups of {quoted(part.name)}. {reason}" for part, reason in failed.items()]
    for column, (effects, doubts) in refits.items():
        new = [doubt for doubt in doubts if doubt not in model.warnings]
        if np.isnan(effects.coef).any():
            new.append("A level has no estimate, and is not in the test of interaction.")
        warnings += [f"In the subgroups of {quoted(column)}: {doubt}" for doubt in new]
    subgroups = {column: refits[column][0] for column in columns if column in refits}
    return replace(model, site_counts=sizes or None, subgroups=subgroups or None, warnings=(*model.warnings, *warnings))
