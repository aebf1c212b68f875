"""A saved model's tests and predictions, each as one Polars table, for `gramfed examine` and so for R."""

from pathlib import Path
from typing import Any

import numpy as np

from gramfed.notebook.frames import data_frame
from gramfed.notebook.results import load
from gramfed_core.errors import ModelError
from gramfed_core.names import listed, quoted


def model_in(folder: Path, name: str) -> Any:
    models = load(folder).models
    if name not in models:
        raise ModelError(
            f"{folder} has no model {quoted(name)}. With --model, name one of: {listed(models) or 'none'}."
        )
    return models[name]


def tests(model: Any, other: Any) -> Any:
    """Return Wald's test of each term or, given another model, the likelihood-ratio test of the two."""
    if other is None:
        return model.anova(library="polars")
    test = model.lrtest(other)
    return data_frame({"term": [test.title], "statistic": [test.chisq], "df": [test.df], "p_value": [test.p]}, "polars")


def predictions(model: Any, file: str, **options: Any) -> Any:
    """Return the predictions for a file's rows. An ordinal or multinomial model has a column for each level."""
    found = model.predict(file, library="polars", **options)
    if not isinstance(found, np.ndarray):
        return found
    names = ["estimate"] if found.ndim == 1 else model.outcome_levels[-found.shape[1] :]
    return data_frame(dict(zip(names, np.atleast_2d(found.T), strict=True)), "polars")
