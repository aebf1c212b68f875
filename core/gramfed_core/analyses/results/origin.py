"""`Origin`: what a model keeps of the study that it came from."""

from collections.abc import Mapping
from dataclasses import field

from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments


@frozen(eq=False)
class Origin:
    """The parts of a study that rebuild a model's columns, and tell whether two models share their rows."""

    moments: Moments
    levels: Mapping[str, tuple[str, ...]]
    dates: Mapping[str, str] = field(default_factory=dict)
    plan: str | None = None  # None for a model that was fitted to the moments alone
    sites: tuple[str, ...] = ()
    study_id: str | None = None
    remedies: tuple[str, ...] = ()
    models: Mapping[str, Estimate] = field(default_factory=dict)  # the study's, whose fitted values a term may read
