"""The coordinator's results: written with their checksums, and checked against the log."""

import hashlib
import io
import json
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from gramfed.operations import result_files as results
from gramfed.render.csv_files import sheets
from gramfed_coordinator import log
from gramfed_coordinator.replay import replay
from gramfed_core.analyses import registry
from gramfed_core.errors import StorageError
from gramfed_core.result import Result
from gramfed_core.storage import joined, storage_errors

CHECKSUMS = "SHA256SUMS"
_EXPONENT_SIGN = re.compile(rb"(?<=\de)\+(?=\d)")
# These pass through BLAS or a special function, whose last bits differ between processors.
_ROUNDED = {"pca", "pca_correlation", "partial_correlation", "correlation_ci"}


def _checksum_line(path: Path, content: bytes | None = None) -> str:
    with storage_errors(path), path.open("rb") if content is None else io.BytesIO(content) as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()}  {path.name}\n"


def publish(result: Result, folder: Path) -> None:
    """The log has ended, so its file no longer changes. The checksums cover even the bytes that hold no entry."""
    files = {name: joined(content) for name, content in results.contents(result).items()}
    lines = [_checksum_line(folder / log.NAME), *(_checksum_line(folder / name, files[name]) for name in files)]
    results.write({CHECKSUMS: "".join(lines).encode()} | files, folder)


def _is_close(stored: Any, found: Any) -> bool:
    try:
        a, b = np.array(stored, dtype=np.float64), np.array(found, dtype=np.float64)
    except (TypeError, ValueError):
        return False
    return a.shape == b.shape and np.allclose(a, b, 1e-7, 1e-9 * np.nanmax(abs(b), initial=0), equal_nan=True)


def _with_product(pca: dict[str, Any]) -> dict[str, Any]:
    """Components of equal variance may come out turned any way, so compare the matrix that they give."""
    root = np.array(pca["loadings"], dtype=np.float64) * np.array(pca["sdev"], dtype=np.float64)
    return pca | {"loadings": (root @ root.T).tolist(), "sdev": np.square(pca["sdev"]).tolist()}


def _rounded_keys(stored: dict[str, Any], path: tuple[str, ...]) -> Collection[str]:
    """Of the result itself, or of an estimate in it."""
    for entry in registry.ANALYSES:
        if path[:1] == (entry.section,) and len(path) == 2 - entry.single:
            return entry.kind.estimate.rounded_in(stored)
    return () if path else _ROUNDED


def difference(stored: Any, found: Any, path: tuple[str, ...] = (), *, is_rounded: bool = False) -> str | None:
    """The key of the first stored value that differs. A key that a later release added is no difference."""
    if stored == found:
        return None
    if isinstance(stored, dict) and isinstance(found, dict) and stored.keys() <= found.keys():
        if _is_by_name(path) and stored.keys() != found.keys():
            return ".".join(path)
        if path in (("pca",), ("pca_correlation",)) and np.shape(stored["loadings"]) == np.shape(found["loadings"]):
            stored, found = _with_product(stored), _with_product(found)
        rounded = stored if is_rounded else _rounded_keys(stored, path)
        each = (difference(stored[key], found[key], (*path, key), is_rounded=key in rounded) for key in stored)
        return next(filter(None, each), None)
    return None if is_rounded and _is_close(stored, found) else ".".join(path) or "its keys"


def _is_by_name(path: tuple[str, ...]) -> bool:
    """Whether the keys there are the study's own names, of which none may be missing."""
    named = {"failed", "levels", "dates", "columns_left_out", *(k.section for k in registry.ANALYSES if not k.single)}
    return len(path) == 1 and path[0] in named


def _read(path: Path) -> bytes:
    with storage_errors(path):
        return path.read_bytes()


def saved_difference(folder: Path, result: Result) -> str | None:
    """The first key in which the folder's result.json, which `load` has accepted, differs from the result."""
    written, fresh = _read(folder / results.RESULT), results.result_json(result)
    try:
        return None if written == fresh else difference(json.loads(written), json.loads(fresh))
    except (ValueError, TypeError):
        return "pca"


def _is_same_table(written: bytes, fresh: bytes) -> bool:
    """The first release wrote 1e+16 or 1e16, by the version of a library."""
    return written == fresh or _EXPONENT_SIGN.sub(b"", written) == _EXPONENT_SIGN.sub(b"", fresh)


def verify(folder: Path) -> tuple[Result, int]:
    """The result as the log gives it, and the number of entries; an error if any file says otherwise."""
    study = replay(folder)
    result, stored = study.result(), results.load(folder)
    if (key := saved_difference(folder, result)) is not None:
        raise StorageError(f"{folder / results.RESULT} is not what the log gives: it differs in {key}.")
    tables = sheets(stored)
    changed = [name for name, content in tables.items() if not _is_same_table(_read(folder / name), joined(content))]
    changed += [results.MOMENTS] * (stored.moments != result.moments)
    if changed:
        raise StorageError(f"{folder / changed[0]} is not what the log gives.")
    if os.path.lexists(folder / CHECKSUMS):
        with storage_errors(folder / CHECKSUMS):
            lines = (folder / CHECKSUMS).read_text("utf-8", "replace").splitlines(keepends=True)
        further = (name for line in lines if results.is_result_file(name := line.rstrip().partition("  ")[2]))
        for name in dict.fromkeys([log.NAME, *tables, results.MOMENTS, results.REPORT, results.RESULT, *further]):
            if _checksum_line(folder / name) not in lines:
                raise StorageError(f"{folder / name} was changed after the study ended: it does not match {CHECKSUMS}.")
    return result, study.state.length
