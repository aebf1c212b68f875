"""A consortium: a follow-up against the same cold study, and time and memory over many questions."""

import contextlib
import io
import itertools
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gramfed
from commands import temporary_lab
from gramfed.network import Network
from lab import Lab, Process, wait_for, write_csv
from timing import print_table, ratio, without_outliers

SITES = ["s0", "s1", "s2"]
COLUMNS = [f"x{i + 1}" for i in range(20)]
POLICY = f'approve = "auto"\ncolumns = {COLUMNS}\ndaily_questions = 1000000\n'
MODEL = '[[model]]\nformula = "x1 ~ x2 + x3 + x4 + x5"\n'


def _write_sites(lab: Lab, n: int) -> None:
    for i, site in enumerate(SITES):
        write_csv(lab.folder / f"{site}.csv", np.random.default_rng(i).normal(100, 1, (n, len(COLUMNS))), "%.7g")


@contextlib.contextmanager
def _online(n: int) -> Iterator[tuple[Lab, Network, list[Process]]]:
    with temporary_lab() as lab, contextlib.redirect_stderr(io.StringIO()):
        _write_sites(lab, n)
        (lab.folder / "policy.toml").write_text(POLICY)
        processes = [lab.coordinator(f"sites = {SITES}", "--consortium")]
        processes += [lab.client(site, "--policy", "policy.toml") for site in SITES]
        with gramfed.connect(lab.invitation("analyst"), lab.folder / "analyst.home") as net:
            net.cov(COLUMNS)
            yield lab, net, processes


def _asked(lab: Lab, net: Network, plan: str) -> float:
    """Return the seconds that the analyst waits for an answer. The sites are left to become idle again first."""
    start = time.perf_counter()
    question = net.ask(plan, fresh=True).study_id
    seconds = time.perf_counter() - start
    wait_for(lambda: all((lab.folder / f"{site}.out" / str(question) / "result.json").exists() for site in SITES))
    return seconds


def _cold(lab: Lab) -> float:
    for folder in ("study", *(f"{site}.home" for site in SITES)):
        shutil.rmtree(lab.folder / folder, ignore_errors=True)
    start = time.perf_counter()
    for process in [lab.coordinator(f"sites = {SITES}\n{MODEL}"), *map(lab.client, SITES)]:
        process.ends()
    return time.perf_counter() - start


def follow_up(_: Path, turns: int = 9) -> None:
    with _online(20_000) as (lab, net, _processes), temporary_lab() as apart:
        _write_sites(apart, 20_000)
        cold, asked = map(
            without_outliers, zip(*((_cold(apart), _asked(lab, net, MODEL)) for _ in range(turns)), strict=True)
        )
    row = ("a follow-up linear model on 3 online sites × 20,000 × 20", "the same as a cold study", ratio(asked, cold))
    print_table(("work", "baseline", "time over the baseline"), [row])


def _resident(process: Process) -> int:
    """Return the memory that a process holds now, in bytes."""
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def many_questions(_: Path, count: int = 1_000) -> None:
    """Time a consortium before and after many questions, each a model that the sites compare with all earlier ones.

    The last tenth take turns with a new consortium's first, since the machine's speed drifts over the minutes between.
    """
    plans = [f'[[model]]\nformula = "{y} ~ {a} + {b}"\n' for a, b, y in itertools.combinations(COLUMNS, 3)][:count]
    tenth = count // 10
    with _online(2_000) as (lab, net, processes):
        for plan in plans[:-tenth]:
            _asked(lab, net, plan)
        with _online(2_000) as (new_lab, new_net, new_processes):
            turns = zip(plans[-tenth:], plans[:tenth], strict=True)
            times = [(_asked(lab, net, late), _asked(new_lab, new_net, early)) for late, early in turns]
            memory = [(_resident(new), _resident(old)) for new, old in zip(new_processes, processes, strict=True)]
    rows = [("time per question", ratio(*map(without_outliers, zip(*times, strict=True))))]
    for name, (before, after) in zip(("the coordinator's", "a site's"), memory[:2], strict=True):
        rows.append((f"{name} memory", f"{after / before:.2f}× ({before / 1e6:.0f} MB to {after / 1e6:.0f} MB)"))
    print_table((f"{count:,} questions on 3 sites × 2,000 × 20", f"the last {tenth} over the first {tenth}"), rows)
