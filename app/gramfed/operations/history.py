"""A home's past: its ledger, its results and their files."""

import datetime
import os
import re
from pathlib import Path

from gramfed.operations.result_files import RESULT, is_result_file, load, save
from gramfed_client.home import Home, is_home
from gramfed_client.ledger import Entry
from gramfed_client.study_record import stored_study
from gramfed_core.errors import StudyError

RESULTS = "results"  # in a home, with a folder for each study's id


def ledger_of(home: Path, study_id: str = "") -> list[Entry]:
    """Return a home's ledger, or one study's part of it, with the chain checked."""
    if not is_home(home):
        return []
    opened = Home(home)
    with opened.db:
        return opened.ledger.of_study(study_id) if study_id else opened.ledger.entries()


def past_results(home: Path) -> list[Entry]:
    """List a home's results as the ledger states them, the newest first. An analyst has only their folders."""
    found = {entry["study_id"]: entry for entry in ledger_of(home) if entry["event"] == "result"}
    for path in home.glob(f"{RESULTS}/*/{RESULT}"):
        if path.parent.name not in found:
            result, saved = load(path.parent), datetime.datetime.fromtimestamp(path.stat().st_mtime, datetime.UTC)
            facts = {"study": result.study, "sites": result.sites, "time": saved.isoformat()}
            found[path.parent.name] = {"study_id": path.parent.name, **facts}
    return sorted(found.values(), key=lambda entry: str(entry["time"]), reverse=True)


def result_folder(home: Path, study_id: str) -> Path | None:
    """Find a study's result in a home. One that went elsewhere or was deleted is written again from the totals."""
    if not (re.fullmatch("[0-9a-f]{32}", study_id) and is_home(home)):
        return None
    folder = home / RESULTS / study_id
    if not os.path.isfile(folder / RESULT):
        opened = Home(home)
        with opened.db:
            if study_id not in {entry["study_id"] for entry in opened.ledger.entries() if entry["event"] == "result"}:
                return None
            study = stored_study(opened.db, study_id)
            if study is None:
                raise StudyError(
                    "This study ended under an earlier gramfed, and this release cannot work its result out again. "
                    f"Copy its files into {folder}, from where this site saved them or from the coordinator's folder."
                )
            save(study.result(), folder)
    return folder


def result_files(folder: Path) -> dict[str, Path]:
    """List a result's files. A coordinator's folder holds secrets too, so only known names count, and no link."""
    return {
        path.name: path
        for path in sorted(folder.glob("*"))
        if is_result_file(path.name) and path.is_file() and not path.is_symlink()
    }
