"""Pooled covariance and regression across sites that may not share their rows. docs/python.md is the reference.

These names are the whole public interface. Each is loaded on first use, so that a command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gramfed.api import contribute, local
    from gramfed.network import connect
    from gramfed.notebook.estimates import PublicModel as Model
    from gramfed.notebook.matrices import PublicAccumulator as Accumulator
    from gramfed.notebook.matrices import PublicMoments as Moments
    from gramfed.notebook.matrices import bariance, cov, score_covariance
    from gramfed.notebook.results import PublicResult as Result
    from gramfed.notebook.results import analyze, load
    from gramfed_core.analyses.bootstrap import bootstrap
    from gramfed_core.analyses.panels.fixed_effects import within_covariance
    from gramfed_core.errors import GramfedError, WaitingError

    __version__: str

__all__ = [
    "Accumulator",
    "GramfedError",
    "Model",
    "Moments",
    "Result",
    "WaitingError",
    "analyze",
    "bariance",
    "bootstrap",
    "connect",
    "contribute",
    "cov",
    "load",
    "local",
    "score_covariance",
    "within_covariance",
]

# The module of each name, and after a colon what it is called there, if that differs.
_MODULES = {
    "Accumulator": "gramfed.notebook.matrices:PublicAccumulator",
    "GramfedError": "gramfed_core.errors",
    "Model": "gramfed.notebook.estimates:PublicModel",
    "Moments": "gramfed.notebook.matrices:PublicMoments",
    "Result": "gramfed.notebook.results:PublicResult",
    "WaitingError": "gramfed_core.errors",
    "analyze": "gramfed.notebook.results",
    "bariance": "gramfed.notebook.matrices",
    "bootstrap": "gramfed_core.analyses.bootstrap",
    "connect": "gramfed.network",
    "contribute": "gramfed.api",
    "cov": "gramfed.notebook.matrices",
    "load": "gramfed.notebook.results",
    "local": "gramfed.api",
    "score_covariance": "gramfed.notebook.matrices",
    "within_covariance": "gramfed_core.analyses.panels.fixed_effects",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("gramfed")
        if name not in _MODULES:
            raise AttributeError(f"module 'gramfed' has no attribute {name!r}")
        module, _, own_name = _MODULES[name].partition(":")
        with importlib.import_module("gramfed.garbage").collected_rarely():
            return globals().setdefault(name, getattr(importlib.import_module(module), own_name or name))


def __dir__() -> list[str]:
    return list(__all__)
