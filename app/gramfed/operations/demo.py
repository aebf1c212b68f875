"""A coordinator and its clients, as real processes over TLS on loopback, on the synthetic example data."""

import contextlib
import importlib.resources
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gramfed.render.consortium import AUTOMATIC_TRUST
from gramfed.render.progress import Narrator
from gramfed_core.errors import StorageError, StudyError
from gramfed_core.plan import read_plan
from gramfed_core.settings import toml_list
from gramfed_core.storage import make_folder, storage_errors

_PATIENCE_SECONDS = 120
_QUESTIONS = {
    "pressure": 'formula = "sbp ~ age + bmi + smoking"',
    "without-smoking": 'formula = "sbp ~ age + bmi"',  # which the first one's totals answer
    "readmission": 'formula = "readmitted ~ age + sbp + smoking"\nfamily = "binomial"',
}

_Processes = dict[Path, "subprocess.Popen[bytes]"]


@contextlib.contextmanager
def _process(folder: Path, arguments: list[str], narrator: Narrator) -> Iterator["subprocess.Popen[bytes]"]:
    narrator.note(f"{folder.name}$ gramfed {shlex.join(arguments)}")
    with (folder / "output.txt").open("wb") as output:
        command = [sys.executable, "-m", "gramfed", *arguments]
        process = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def _running(processes: _Processes, deadline: float) -> bool:
    """Wait a moment, and say whether any process still runs. Raise if one has failed, or the deadline has passed."""
    for folder, process in processes.items():
        if process.poll():
            output = (folder / "output.txt").read_text("utf-8", "replace")
            raise StudyError(f"The demo failed in {folder}:\n{output}")
    if time.monotonic() > deadline:
        raise StudyError(f"The demo did not finish in {_PATIENCE_SECONDS} seconds. See output.txt in its folders.")
    time.sleep(0.02)
    return any(process.poll() is None for process in processes.values())


@contextlib.contextmanager
def _hospitals(
    folder: Path | None, flags: Sequence[str], policy: str, narrator: Narrator, *, is_trial: bool = False
) -> Iterator[tuple[Path, _Processes, float]]:
    """Start a coordinator and its sites, and yield their folder, their processes and a deadline.

    Each site has its home in that folder, so no real ledger is touched.
    """
    root = (folder or Path(tempfile.mkdtemp(prefix="gramfed-demo-"))).absolute()
    example, centre = importlib.resources.files("gramfed_example"), root / "coordinator"
    example = example / "trial" if is_trial else example
    site_flags = ["--trust-members"] if is_trial or "--consortium" in flags else []
    make_folder(root)
    with storage_errors(root), contextlib.ExitStack() as stack:
        if any(root.iterdir()):
            raise StorageError(f"{root} is not empty. Name a new folder with --dir.")
        narrator.note(f"Made-up hospitals with synthetic patients, each in a folder of its own under {root}\n")
        centre.mkdir()
        (centre / "study.toml").write_bytes((example / "study.toml").read_bytes())
        deadline = time.monotonic() + _PATIENCE_SECONDS
        arguments = ["coordinator", *flags, "--listen", "127.0.0.1:0"]
        processes = {centre: stack.enter_context(_process(centre, arguments, narrator))}
        for site in read_plan(centre / "study.toml").roster.sites:
            _invite(root, site, processes, deadline)
            (root / site / "home" / "policy.toml").write_text(policy, "utf-8")  # whatever the user's own policy says
            (root / site / "local.csv").write_bytes((example / f"{site}.csv").read_bytes())
            arguments = ["client", "--data", "local.csv", "--home", "home", *site_flags]
            processes[root / site] = stack.enter_context(_process(root / site, arguments, narrator))
        yield root, processes, deadline


def _invite(root: Path, name: str, processes: _Processes, deadline: float) -> None:
    invitation = root / "coordinator" / "study" / "invitations" / f"{name}.invite"
    while not invitation.exists():
        _running(processes, deadline)
    (root / name / "home").mkdir(parents=True)
    invitation.rename(root / name / invitation.name)


def run_demo(folder: Path | None, narrator: Narrator, *, is_trial: bool = False) -> Path:
    """Run the demo study, and return its folder."""
    with _hospitals(folder, [], "", narrator, is_trial=is_trial) as (root, processes, deadline):
        while _running(processes, deadline):
            pass
        _running(processes, deadline)  # the last to exit may have failed
    return root / "coordinator" / "study"


def run_consortium_demo(folder: Path | None, narrator: Narrator, show: Callable[[Path], None]) -> None:
    """Run the demo consortium, and give `show` the folder of each answer."""
    policy = f'approve = "auto"\ncolumns = {toml_list(["age", "bmi", "sbp", "smoking", "readmitted"])}\n'
    with _hospitals(folder, ["--consortium"], policy, narrator) as (root, processes, deadline):
        narrator.note(
            f"\nEach site's policy.toml lets it answer without asking its officer:\n{policy}{AUTOMATIC_TRUST}\n"
        )
        analyst = root / "analyst"
        _invite(root, analyst.name, processes, deadline)
        for name, keys in _QUESTIONS.items():
            (analyst / f"{name}.toml").write_text(f'name = "{name}"\n\n[[model]]\n{keys}\n', "utf-8")
            arguments = ["ask", "--plan", f"{name}.toml", "--home", "home", "--out", name]
            with _process(analyst, arguments, narrator) as asking:
                while asking.poll() != 0:
                    _running(processes | {analyst: asking}, deadline)
            narrator.pause()
            show(analyst / name)
            narrator.note("")
