"""A result's numbers as data frames, and as files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from gramfed.notebook.frames import NamedMatrix, data_frame, labelled, labels
from gramfed.notebook.intervals import coefficient_columns
from gramfed.operations import result_files
from gramfed_core.arguments import exported
from gramfed_core.errors import ModelError, StorageError
from gramfed_core.result import Result


@exported
def tidy(self: Result, *, level: float = 0.95, library: str | None = None) -> Any:
    """Return the `tidy` rows of all models in one data frame, each under its model's name."""
    if not self.models:
        failed = "".join(f" {name}: {reason}" for name, reason in self.failed.items())
        raise ModelError(f'This result has no model.{failed} For the columns, use frame("summary").')
    parts = [coefficient_columns(model, model.coef, model.se, level) for model in self.models.values()]
    columns = {
        "model": labels([name for name, model in self.models.items() for _ in model.terms]),
        "term": labels([term for model in self.models.values() for term in model.terms]),
    }
    for key in max(parts, key=len):
        columns[key] = np.concatenate([part.get(key, np.full(len(part["estimate"]), np.nan)) for part in parts])
    return data_frame(columns, library)


@exported
def frame(self: Result, name: str = "covariance", *, library: str | None = None) -> Any:
    """Return one of the result's matrices, by its attribute's name, as a labelled data frame.

    "pca" and "pca_correlation" give the loadings, and "summary" each column's mean and standard deviation.
    """
    if not self.columns:
        raise ModelError('This result has no covariance. With rows = "own", name its `columns` in the plan.')
    names, pcas = self.columns, {"pca": self.pca, "pca_correlation": self.pca_correlation}
    loadings = {key: pca.loadings if pca and pca.loadings.size else None for key, pca in pcas.items()}
    components = [f"PC{i + 1}" for i in range(max(len(pca.sdev) for pca in pcas.values() if pca))]
    matrices: dict[str, NamedMatrix] = {
        "covariance": (names, names, self.covariance if self.matrix_columns else None),
        "correlation": (names, names, self.correlation if self.matrix_columns else None),
        "partial_correlation": (names, names, self.partial_correlation),
        "pca": (names, components, loadings["pca"]),
        "pca_correlation": (names, components, loadings["pca_correlation"]),
        "summary": (names, ("mean", "sd"), np.column_stack([self.mean, self.sd])),
    }
    return labelled(name, matrices, library)


@exported
def save(self: Result, folder: str | os.PathLike[str]) -> None:
    """Write the report, the CSV files and all that `gramfed.load` needs. An earlier result there is replaced."""
    if os.path.exists(Path(folder) / "log.sqlite"):
        raise StorageError(f"{folder} is a coordinator's folder, whose result must match its log. Name another.")
    result_files.save(self, Path(folder))
