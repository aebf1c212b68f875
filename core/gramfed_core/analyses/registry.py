"""The analyses that a plan can ask for. Their queries are sent in this order."""

import functools
import pkgutil
from typing import NamedTuple

from gramfed_core.engine.analysis import Analysis


class Entry(NamedTuple):
    """What every study must know of an analysis. Its code is imported only for a plan or a result that has one."""

    table: str
    section: str
    path: str
    single: bool = False

    @property
    def kind(self) -> type[Analysis]:
        return _loaded(self)


ANALYSES = [
    Entry("survey", "survey", "gramfed_core.analyses.survey.design:Survey", single=True),  # first: it governs the rest
    Entry("model", "models", "gramfed_core.analyses.regression:Regression"),
    Entry("bootstrap", "bootstrap", "gramfed_core.analyses.bootstrap:GroupBootstrap", single=True),
    Entry("shrinkage", "shrinkage", "gramfed_core.analyses.shrinkage:LedoitWolf", single=True),
    Entry("table", "tables", "gramfed_core.analyses.tables.table:DescriptiveTable"),
    Entry("curve", "curves", "gramfed_core.analyses.survival.curve:KaplanMeier"),
    Entry("covariance", "covariances", "gramfed_core.analyses.group_covariance:CovarianceByGroup"),
    Entry("screen", "screens", "gramfed_core.analyses.screens.screen:Screen"),
    Entry("components", "components", "gramfed_core.analyses.components.analysis:LeadingComponents", single=True),
]


@functools.cache
def _loaded(entry: Entry) -> type[Analysis]:
    kind: type[Analysis] = pkgutil.resolve_name(entry.path)
    if (entry.table, entry.section, entry.single) != (kind.table, kind.section, kind.single):
        raise TypeError(f"The registry's entry for {entry.path} is not what that class says.")
    return kind


def policy_kinds() -> tuple[str, ...]:
    return ("covariance", *(word for entry in ANALYSES for word in entry.kind.all_kinds()))
