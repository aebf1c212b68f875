"""Whole processes, from a cold start: a large file, studies, and --help."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from lab import Lab, Process, free_port, write_csv
from timing import print_table, race, ratio

PEERS = Path(__file__).parent / "peers"
_PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1]).cov()"
_POLARS = "import sys, numpy, polars; numpy.cov(polars.read_csv(sys.argv[1]).to_numpy(), rowvar=False)"
_GRAM = "import sys, polars; x = polars.read_csv(sys.argv[1]).to_numpy(); x.T @ x"
# What no change to gramfed's own code could beat: its parser, and its libraries' imports.
_STREAM = (
    "import sys, polars; "
    "sum(x.T @ x for x in map(polars.DataFrame.to_numpy, polars.scan_csv(sys.argv[1]).collect_batches()))"
)
_LIBRARIES = (
    "import gc, os; gc.disable(); os.environ['OPENBLAS_NUM_THREADS'] = '1'; "
    "import click, numpy, sqlite3, grpc, google.protobuf.internal.builder, cryptography.hazmat.primitives.ciphers"
)
# From a small parent, since a child's peak begins at its parent's.
METERED = (
    sys.executable,
    "-c",
    "import resource, subprocess, sys; subprocess.run([sys.executable, *sys.argv[1:]], check=True); "
    "used = resource.getrusage(resource.RUSAGE_CHILDREN); print(used.ru_utime + used.ru_stime, used.ru_maxrss)",
)


@contextmanager
def temporary_lab() -> Iterator[Lab]:
    with tempfile.TemporaryDirectory(prefix="gramfed-speed-") as folder, Lab(Path(folder)) as lab:
        yield lab


def _run(lab: Lab, *arguments: object) -> str:
    return lab.python(*arguments).ends().out


def peer_python() -> str:
    """Return the Python of the environment that `make bench` makes for the peers."""
    return os.environ.get("PEER_PYTHON", str(Path(__file__).parents[1] / ".venv" / "peers" / "bin" / "python"))


def usage(process: Process) -> tuple[float, float]:
    """Return the processor seconds and the peak memory in MB of a process whose interpreter is `METERED`."""
    seconds, kibibytes = process.ends(seconds=900).out.split()[-2:]
    return float(seconds), int(kibibytes) * 1024e-6


def peak(lab: Lab, *arguments: object) -> float:
    return usage(lab.python(*arguments, interpreter=METERED))[1]


def large_file(_: Path) -> None:
    with temporary_lab() as lab:
        block = write_csv(lab.folder / "block.csv", np.random.default_rng(0).normal(100, 1, (100_000, 50)), "%.7g")
        header, lines = block.read_bytes().split(b"\n", 1)
        for name, blocks in (("1.csv", 10), ("10.csv", 100)):
            with (lab.folder / name).open("wb") as file:
                file.writelines([header + b"\n", *[lines] * blocks])
        commands = {
            "gramfed local": ("-m", "gramfed", "local", "--data", "1.csv"),
            "pandas.read_csv().cov()": ("-c", _PANDAS, "1.csv"),
            "Polars and numpy.cov": ("-c", _POLARS, "1.csv"),
            "Polars' stream into XᵀX, with no check": ("-c", _STREAM, "1.csv"),
            "gramfed local, ten times the rows": ("-m", "gramfed", "local", "--data", "10.csv"),
        }
        times = race({name: partial(_run, lab, *command) for name, command in commands.items()}, 7)
        peaks = {name: peak(lab, *command) for name, command in commands.items()}
        rows = [(name, ratio(times[name], times["gramfed local"]), f"{peaks[name]:,.0f} MB") for name in commands]
        size = (lab.folder / "1.csv").stat().st_size
    print_table((f"1,000,000 × 50, a CSV of {size / 1e6:.0f} MB", "time over gramfed local", "peak memory"), rows)


def _study(lab: Lab, sites: list[str]) -> None:
    for folder in ("study", *(f"{site}.home" for site in sites)):
        shutil.rmtree(lab.folder / folder, ignore_errors=True)
    for process in [lab.coordinator(f"sites = {sites}"), *map(lab.client, sites)]:
        process.ends()


def _baseline(lab: Lab, sites: list[str]) -> None:
    for process in [lab.python("-c", _GRAM, f"{site}.csv") for site in sites]:
        process.ends()


def _libraries(lab: Lab, sites: list[str]) -> None:
    """Import only the libraries, as a study would: first in the coordinator, then in the sites."""
    _run(lab, "-c", f"{_LIBRARIES}, cryptography.x509; gc.freeze()")
    for process in [lab.python("-c", f"{_LIBRARIES}; {_GRAM}; gc.freeze()", f"{site}.csv") for site in sites]:
        process.ends()


def _mpyc(lab: Lab, sites: list[str]) -> None:
    parties = [word for _ in sites for word in ("-P", f"127.0.0.1:{free_port()}")]
    # A party connects to those after it, and waits a tenth of a second if one is not yet up.
    arguments = [(f"{site}.csv", *parties, "-I", i, "--no-log") for i, site in enumerate(sites)][::-1]
    for process in [lab.python(PEERS / "secure_sum.py", *each, interpreter=(peer_python(),)) for each in arguments]:
        process.ends()


def studies(_: Path) -> None:
    rows = []
    for count, n, p in ((3, 20_000, 20), (10, 2_000, 500)):
        with temporary_lab() as lab:
            sites = [f"s{i}" for i in range(count)]
            for i, site in enumerate(sites):
                write_csv(lab.folder / f"{site}.csv", np.random.default_rng(i).normal(100, 1, (n, p)), "%.7g")
            baselines = {"as many processes that read with Polars and form XᵀX": _baseline}
            baselines |= {"the same sum in MPyC, with no TLS and no record": _mpyc} if count == 3 else {}
            runs = {"study": _study, "libraries": _libraries, **baselines}
            times = race({name: partial(run, lab, sites) for name, run in runs.items()}, 15 if count == 3 else 7)
        for baseline in baselines:
            ratios = (ratio(times[each], times[baseline]) for each in ("study", "libraries"))
            rows.append((f"a study of {count} sites × {n:,} × {p}", baseline, *ratios))
    with temporary_lab() as lab:
        times = race(
            {"ours": partial(_run, lab, "-m", "gramfed", "--help"), "bare": partial(_run, lab, "-c", "import click")},
            25,
        )
    rows.append(("`gramfed --help`", "`import click`", ratio(*times.values()), ""))
    print_table(("work", "baseline", "time over the baseline", "that of the libraries alone"), rows)
