"""Real gramfed processes in one folder, on loopback. The benchmarks and the tests share it."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def write_csv(path: Path, rows: np.ndarray, digits: str = "%.17g") -> Path:
    header = ",".join(f"x{i + 1}" for i in range(rows.shape[1]))
    np.savetxt(path, rows, digits, ",", header=header, comments="")
    return path


def wait_for(condition: Callable[[], object], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Still not so after {seconds} seconds.")
        time.sleep(0.005)


class Process(subprocess.Popen):
    """A process whose output goes to files, where it can be read while it runs."""

    def __init__(self, command: list[str], stem: Path, **options: Any) -> None:
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            super().__init__(command, **{"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err} | options)

    @property
    def out(self) -> str:
        return self._out.read_text("utf-8")

    @property
    def err(self) -> str:
        return self._err.read_text("utf-8")

    def says(self, words: str) -> Self:
        """Wait until these words appear on its standard error."""
        wait_for(lambda: self.poll() is not None or words in self.err)
        if words not in self.err:
            raise RuntimeError(f"It exited with {self.returncode} and never said {words!r}:\n{self.err}")
        return self

    def ends(self, status: int = 0, seconds: float = 150) -> Self:
        wait_for(lambda: self.poll() is not None, seconds)
        if self.returncode != status or "Traceback" in self.err:
            raise RuntimeError(f"It exited with {self.returncode}, not {status}:\n{self.err}")
        return self

    def stop(self) -> None:
        self.kill()
        self.wait()


class Lab:
    """Site NAME has NAME.csv, NAME.home and NAME.out in the folder; the coordinator has study/."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: list[Process] = []
        (folder / "output").mkdir(parents=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.stop()

    def python(
        self,
        *arguments: object,
        env: Mapping[str, str] | None = None,
        interpreter: Sequence[str] = (sys.executable,),
        **options: Any,
    ) -> Process:
        data = dict.fromkeys(("XDG_DATA_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"), str(self.folder / "data"))
        environment = {**os.environ, **data, **(env or {})}
        stem = self.folder / "output" / str(len(self.processes))
        command = [*interpreter, *map(str, arguments)]
        self.processes.append(Process(command, stem, env=environment, **{"cwd": self.folder} | options))
        return self.processes[-1]

    def start(self, *arguments: object, prelude: str = "", **options: Any) -> Process:
        """Start a gramfed command. `prelude` is Python that the process runs first."""
        entry = ("-c", f"{prelude}; import gramfed.__main__") if prelude else ("-m", "gramfed")
        return self.python(*entry, *arguments, **options)

    def coordinator(self, plan: str, *flags: object, **options: Any) -> Process:
        """Start a new study on a free port, and wait until its invitations are written."""
        (self.folder / "study.toml").write_text(plan, "utf-8")
        listen = () if "--listen" in flags else ("--listen", "127.0.0.1:0")
        return self.start("coordinator", *listen, *flags, **options).says("gramfed client")

    def invitation(self, site: str) -> Path:
        return self.folder / "study" / "invitations" / f"{site}.invite"

    def client_arguments(self, site: str, *flags: object) -> list[str]:
        own = {"--data": f"{site}.csv", "--invite": self.invitation(site), "--home": f"{site}.home"}
        own["--out"] = f"{site}.out"
        return [
            "client",
            *(str(word) for pair in own.items() if pair[0] not in flags for word in pair),
            *map(str, flags),
        ]

    def client(self, site: str, *flags: object, **options: Any) -> Process:
        return self.start(*self.client_arguments(site, *flags), **options)
