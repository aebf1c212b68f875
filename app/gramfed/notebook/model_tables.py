"""A model's numbers as data frames."""

from typing import Any

import numpy as np

from gramfed.notebook.frames import NamedMatrix, data_frame, labelled, labels
from gramfed.notebook.intervals import coefficient_columns
from gramfed_core.analyses.results.model import Model
from gramfed_core.arguments import exported


@exported
def tidy(self: Model, *, level: float = 0.95, library: str | None = None) -> Any:
    """A data frame with a row for each term: its estimate, error, test and interval, and any odds or rate ratio."""
    imputed = {"df": self.imputation.df, "fmi": self.imputation.fmi} if self.imputation else {}
    columns = coefficient_columns(self, self.coef, self.se, level, imputed.get("df"))
    return data_frame({"term": labels(self.terms), **columns, **imputed}, library)


@exported
def frame(self: Model, name: str = "vcov", *, library: str | None = None) -> Any:
    """Return the matrix "vcov", "coef" or "within_covariance", as a data frame with labelled rows and columns."""
    within = self.within_columns or ()
    matrices: dict[str, NamedMatrix] = {
        "vcov": (self.terms, self.terms, self.vcov),
        "coef": (self.terms, ("estimate", "std_error"), np.column_stack([self.coef, self.se])),
        "within_covariance": (within, within, self.within_covariance),
    }
    return labelled(name, matrices, library)
