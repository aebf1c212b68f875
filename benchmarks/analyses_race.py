"""Every analysis through each interface, as whole processes from the file to the result, beside its pooled peer.

`gramfed local`, Python and the peer read one file. A study splits it over three sites and starts cold. R asks a
consortium of those sites, which is already running and must read its files again.
"""

import contextlib
import fnmatch
import json
import math
import re
import shutil
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from analyses_cases import CASES, IN_PYTHON, LEVELS, Case
from commands import PEERS, peer_python, temporary_lab
from lab import Lab
from timing import print_table

SITES = ["a", "b", "c"]
INTERFACES = ("local", "study", "python", "r")
_TURNS, _ENOUGH_SECONDS = 3, 0.7  # a contender takes no further turn once it has run for so long


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


class Contest:
    """One case on the files in a lab. Each method runs one contender, and returns the number that it found."""

    def __init__(self, case: Case, size: int, lab: Lab, consortium: Lab, header: Sequence[str]) -> None:
        self.case, self.size, self.lab, self.consortium = case, size, lab, consortium
        words = set(re.findall(r"[\w*]+", json.dumps(case.plan)))
        self.columns = [name for name in header if any(fnmatch.fnmatchcase(name, word) for word in words)]
        plan = case.plan | {"levels": {name: levels for name, levels in LEVELS.items() if name in self.columns}}
        self.plan = "".join(f"{key} = {_toml(value)}\n" for key, value in plan.items())
        (lab.folder / "plan.toml").write_text(self.plan)
        (lab.folder / "plan.json").write_text(json.dumps(plan))
        (lab.folder / "columns.txt").write_text("\n".join(self.columns) + "\n")

    def _in_result(self, text: str) -> float:
        found: Any = json.loads(text)
        for key in self.case.number.split("."):
            found = found[int(key) if key.isdigit() else key]
        return found

    def peer(self) -> float:
        package, call = self.case.peer_at(self.size)
        python = sys.executable if package == "linearmodels" else peer_python()  # the tests have that one already
        command = (python, PEERS / "call.py", package) if package in IN_PYTHON else ("Rscript", PEERS / "call.R")
        process = self.lab.python(*command, "pooled.csv", "columns.txt", call, interpreter=())
        return float(process.ends(seconds=600).out)

    def local(self) -> float:
        return self._in_result(self.lab.start("local", "--data=pooled.csv", "--plan=plan.toml", "--json").ends().out)

    def study(self) -> float:
        for folder in ("study", *(f"{site}.{kind}" for site in SITES for kind in ("home", "out"))):
            shutil.rmtree(self.lab.folder / folder, ignore_errors=True)
        coordinator = self.lab.coordinator(f"sites = {SITES}\n{self.plan}")
        for process in [*(self.lab.client(site, "--trust-members") for site in SITES), coordinator]:
            process.ends()
        return self._in_result((self.lab.folder / "study" / "result.json").read_text())

    def python(self) -> float:
        return float(self.lab.python(PEERS / "ours.py", "pooled.csv", "plan.toml", self.case.number).ends().out)

    def r(self) -> float:
        for site in SITES:  # so that it uses neither its parsed rows nor an earlier answer
            (self.lab.folder / f"{site}.csv").touch()
        arguments = self.consortium.invitation("analyst"), self.lab.folder / "plan.json", self.case.number
        library = {"R_LIBS": str(self.consortium.folder)}
        process = self.consortium.python(
            PEERS / "ours.R", *arguments, sys.executable, interpreter=("Rscript",), env=library
        )
        return float(process.ends().out)

    def seconds(self, interfaces: Sequence[str]) -> dict[str, float]:
        """Return each contender's median time. They take turns, and each must find the peer's number."""
        times: dict[str, list[float]] = {name: [] for name in ("peer", *interfaces)}
        found = {}
        for name in list(times) * _TURNS:
            if sum(times[name]) < _ENOUGH_SECONDS:
                start = time.perf_counter()
                found[name] = getattr(self, name)()
                times[name].append(time.perf_counter() - start)
                if not math.isclose(found[name], found["peer"], rel_tol=self.case.tolerance):
                    raise RuntimeError(f"In the case {self.case.name}, the numbers differ: {found}.")
                if name == "r":
                    _wait_until_idle(self.consortium)
        return {name: statistics.median(each) for name, each in times.items()}


def _wait_until_idle(lab: Lab) -> None:
    """Wait for a consortium's parties, which write their results after the analyst has the answer."""

    def ticks() -> int:
        stats = (Path(f"/proc/{each.pid}/stat").read_text().split() for each in lab.processes if each.poll() is None)
        return sum(int(fields[13]) + int(fields[14]) for fields in stats)

    before = -1
    while before < (before := ticks()):
        time.sleep(0.05)


@contextlib.contextmanager
def _prepared(case: Case, size: int, seed: int, with_r: bool) -> Iterator[tuple[Lab, Lab, list[str]]]:
    """Write a case's files in one lab and, for R, run a consortium on them in another. Yield both, and the header."""
    with temporary_lab() as lab, temporary_lab() as consortium:
        rows = case.data(size, np.random.default_rng([seed, size]))
        for name, part in zip(["pooled", *SITES], [rows, *rows.partition_by("site")], strict=True):
            part.drop("site").write_csv(lab.folder / f"{name}.csv", float_precision=5)
        if with_r:
            policy = f'approve = "auto"\ntrust = "members"\ndaily_questions = 999\ncolumns = {rows.columns}'
            (consortium.folder / "policy.toml").write_text(policy)
            consortium.coordinator(f"sites = {SITES}", "--consortium")
            for site in SITES:
                consortium.client(site, "--data", lab.folder / f"{site}.csv", "--policy", "policy.toml")
            consortium.python("CMD", "INSTALL", "--library=.", PEERS.parents[1] / "r", interpreter=("R",)).ends()
            _wait_until_idle(consortium)
        yield lab, consortium, rows.columns


def analyses(_: Path, seed: int = 0, names: Sequence[str] = (), interfaces: Sequence[str] = INTERFACES) -> None:
    cases = [case for case in CASES if not names or case.name in names]
    seconds: dict[tuple[str, int], dict[str, float]] = {}
    for data, size in dict.fromkeys((case.data, size) for case in cases for size in case.sizes):
        sharing = [case for case in cases if case.data is data and size in case.sizes]
        with _prepared(sharing[0], size, seed, "r" in interfaces) as prepared:
            for case in sharing:
                seconds[case.name, size] = found = Contest(case, size, *prepared).seconds(interfaces)
                print(case.name, size, *(f"{name} {each:.2f} s" for name, each in found.items()), file=sys.stderr)

    def row(case: Case) -> list[str]:
        times = [seconds[case.name, size] for size in case.sizes]
        ratios = (f"{each['peer'] / each[name]:.2f}" for each in times for name in interfaces)
        peers = "; ".join(dict.fromkeys(case.peer_at(size)[0] for size in case.sizes))
        return [case.name, peers, f"{case.sizes[1]:,}", *ratios]

    columns = (f"{size}: {name}" for size in ("small", "large") for name in interfaces)
    print_table(("the peer's time over gramfed's", "peer", "large size", *columns), list(map(row, cases)))
