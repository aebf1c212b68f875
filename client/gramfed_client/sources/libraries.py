"""Importing an optional library, with an error that names the package that is really missing."""

import importlib
from typing import Any

from gramfed_core.errors import DataError
from gramfed_core.names import printable


def library(module: str, name: str, install: str = "") -> Any:
    """Import a module that is needed to read the source `name`. `install` is what pip needs, if not its name."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except ImportError as error:
        raise import_failure(error, name, package, install) from None


def import_failure(error: ImportError, name: str, package: str = "", install: str = "") -> DataError:
    """Return the error for a failed import of `package`, which may be absent, lack a dependency or be broken."""
    if isinstance(error, ModuleNotFoundError) and error.name and "." not in error.name:
        wanted = install if install and error.name == package else error.name
        return DataError(f"Reading {name} needs {error.name}. Install it with: pip install {wanted}")
    cause = printable(" ".join(str(error).split())[:300])
    remedy = f" Repair it with: pip install --force-reinstall {install or package}" if package else ""
    return DataError(f"Reading {name} needs {package or 'a library'}, which fails to load ({cause}).{remedy}")
