"""The coordinator's results: written with their checksums, and checked against the log."""

import hashlib
import io
import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gramfed.operations import result_files as results
from gramfed.render.csv_files import sheets
from gramfed_coordinator import log
from gramfed_coordinator.replay import checked_log, replay
from gramfed_coordinator.study_log import StudyLog
from gramfed_core.analyses import registry
from gramfed_core.errors import StorageError, StudyError
from gramfed_core.protocol.messages import Charter
from gramfed_core.protocol.state import State, Step
from gramfed_core.result import Result
from gramfed_core.storage import joined, storage_errors
from gramfed_proto import gramfed_pb2 as pb

CHECKSUMS = "SHA256SUMS"
# These pass through BLAS or a special function, whose last bits differ between processors.
_ROUNDED = {"pca", "pca_correlation", "partial_correlation", "correlation_ci", "privacy"}


def _checksum_line(path: Path, content: bytes | None = None) -> str:
    with storage_errors(path), path.open("rb") if content is None else io.BytesIO(content) as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()}  {path.name}\n"


def _seal_of(result_json: bytes, moments: bytes) -> pb.Seal:
    return pb.Seal(result_json=hashlib.sha256(result_json).digest(), moments_bin=hashlib.sha256(moments).digest())


def publish(result: Result, writer: StudyLog) -> None:
    """Sign the result's hash into the log, and write its files. The checksums cover every byte of the log's file."""
    folder = writer.log.db.path.parent
    files = {name: joined(content) for name, content in results.contents(result).items()}
    writer.seal(_seal_of(files[results.RESULT], files[results.MOMENTS]))
    lines = [_checksum_line(folder / log.NAME), *(_checksum_line(folder / name, files[name]) for name in files)]
    results.write({CHECKSUMS: "".join(lines).encode()} | files, folder)


def _is_close(stored: Any, found: Any) -> bool:
    try:
        a, b = np.array(stored, dtype=np.float64), np.array(found, dtype=np.float64)
    except (TypeError, ValueError):
        return False
    return a.shape == b.shape and np.allclose(a, b, 1e-7, 1e-9 * np.nanmax(abs(b), initial=0), equal_nan=True)


def _with_product(pca: dict[str, Any]) -> dict[str, Any]:
    """Replace loadings by the matrix that they give, since components of equal variance can be rotated freely."""
    root = np.array(pca["loadings"], dtype=np.float64) * np.array(pca["sdev"], dtype=np.float64)
    # The leading components of many columns would give too large a matrix, so theirs is multiplied by fixed vectors.
    is_square = root.shape[0] == root.shape[-1]
    right = root.T if is_square else root.T @ np.sin(np.outer(np.arange(1, len(root) + 1), (1, 2, 3)))
    return pca | {"loadings": (root @ right).tolist(), "sdev": np.square(pca["sdev"]).tolist()}


def _rounded_keys(stored: dict[str, Any], path: tuple[str, ...]) -> Collection[str]:
    """Return the keys, of the result or of an estimate in it, whose last bits may differ between processors."""
    if len(path) == 2 and "noise_share" in stored:
        return stored
    for entry in registry.ANALYSES:
        if path[:1] == (entry.section,) and len(path) == 2 - entry.single:
            return entry.kind.estimate.rounded_in(stored)
    return () if path else _ROUNDED


def difference(stored: Any, found: Any, path: tuple[str, ...] = (), *, is_rounded: bool = False) -> str | None:
    """Return the key of the first stored value that differs. A key that a later release added is no difference."""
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
    """Return whether the keys at this path are the study's own names, of which none may be missing."""
    named = {"failed", "levels", "dates", "columns_left_out", *(k.section for k in registry.ANALYSES if not k.single)}
    return len(path) == 1 and path[0] in named


def _read(path: Path) -> bytes:
    with storage_errors(path):
        return path.read_bytes()


def _saved_difference(folder: Path, result: Result) -> str | None:
    """Return the first key in which the folder's result.json, which `load` has accepted, differs from the result."""
    written, fresh = _read(folder / results.RESULT), results.result_json(result)
    try:
        return None if written == fresh else difference(json.loads(written), json.loads(fresh))
    except (ValueError, TypeError):
        return "pca"


class Verified(NamedTuple):
    """A result whose files agree with its log."""

    result: Result
    entries: int
    earlier_release: str | None  # that ran the study, if its protocol was another. The result is then not recomputed


def _check_recomputed(folder: Path, stored: Result, result: Result) -> None:
    if (key := _saved_difference(folder, result)) is not None:
        raise StorageError(f"{folder / results.RESULT} is not what the log gives: it differs in {key}.")
    changed = [name for name, content in sheets(stored).items() if _read(folder / name) != joined(content)]
    changed += [results.MOMENTS] * (stored.moments != result.moments)
    if changed:
        raise StorageError(f"{folder / changed[0]} is not what the log gives.")


def _check_hashes(folder: Path, stored: Result, state: State) -> None:
    """Check the files against the hashes that the log ends with, and against the list of checksums."""
    if state.seal not in (None, _seal_of(_read(folder / results.RESULT), _read(folder / results.MOMENTS))):
        raise StorageError(
            f"{folder / results.RESULT} or {results.MOMENTS} beside it was changed after the study ended: it does not "
            "have the hash that the coordinator signed."
        )
    if state.seal is None or os.path.lexists(folder / CHECKSUMS):
        lines = _read(folder / CHECKSUMS).decode("utf-8", "replace").replace("\r", "").splitlines(keepends=True)
        further = (name for line in lines if results.is_result_file(name := line.rstrip().partition("  ")[2]))
        needed = [log.NAME, *sheets(stored), results.MOMENTS, results.REPORT, results.RESULT]
        for name in dict.fromkeys([*needed, *further]):
            if _checksum_line(folder / name) not in lines:
                raise StorageError(f"{folder / name} was changed after the study ended: it does not match {CHECKSUMS}.")


def _verify_earlier(folder: Path, old: log.Log, release: str) -> Verified:
    state = old.earlier_state(Charter.of(old.read(0).entry))
    for position in range(len(old)):
        old.message(position)  # which holds each submission to its signed hash
    if state.step is not Step.ENDED or not os.path.lexists(folder / results.RESULT):
        raise StudyError(
            f"The study in {folder} ran under {release}, and has no {results.RESULT}. This release cannot work one "
            "out from that log. If the study had a result, restore its files or run that release on the folder."
        )
    stored = results.load(folder)
    if (stored.study_id, stored.fingerprint, stored.sites) != (state.charter.study_id, state.fingerprint, state.cohort):
        raise StorageError(f"{folder / results.RESULT} is not of the study in the log beside it.")
    _check_hashes(folder, stored, state)
    return Verified(stored, state.length, release)


def verify(folder: Path) -> Verified:
    """Check a finished study's log and files, and recompute its result if it ran under this protocol."""
    with checked_log(folder) as opened:
        if release := opened.earlier_release():
            return _verify_earlier(folder, opened, release)
    study = replay(folder)
    result, stored = study.result(), results.load(folder)
    _check_recomputed(folder, stored, result)
    _check_hashes(folder, stored, study.state)
    return Verified(result, study.state.length, None)
