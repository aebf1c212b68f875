"""The small JSON files that a home keeps beside its databases: choices, progress and approvals."""

import json
import os
from pathlib import Path
from typing import Any

from gramfed_core.errors import StorageError
from gramfed_core.storage import check_version, patiently, storage_errors, write_atomically

FORMAT = 1


def read_json(path: Path) -> dict[str, Any]:
    """Read such a file, or return nothing if there is none yet."""
    if not os.path.exists(path):
        return {}
    try:
        with storage_errors(path):
            values = dict(json.loads(patiently(path.read_bytes)))
    except (ValueError, TypeError):
        raise StorageError(f"{path} is damaged. Delete it, and make your choices again.") from None
    check_version(str(path), values.pop("format", None), FORMAT)
    return values


def write_json(path: Path, values: dict[str, Any]) -> None:
    write_atomically(path, json.dumps({"format": FORMAT, **values}, indent=1).encode(), secret=True)
