"""Every figure of docs/performance.md, as ratios from one run. It needs 5 GB of temporary disk space."""

import argparse
import compileall
import os
import platform
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import analyses_race
import arrays
import commands
import consortium
import long_ledger
import models
import privacy
import scale
import screens
import sources
from analyses_cases import CASES

ROOT = Path(__file__).parents[1]
PARTS = (
    arrays.shapes,
    commands.large_file,
    models.models,
    models.growth,
    analyses_race.analyses,
    sources.files,
    commands.studies,
    scale.traffic,
    scale.many_sites,
    scale.many_columns,
    screens.screen,
    consortium.follow_up,
    consortium.many_questions,
    long_ledger.ledger,
    privacy.noise,
    arrays.curves,
    arrays.kernels,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    parser.add_argument("--out", type=Path, default=ROOT / "docs", help="the folder of the plot")
    of_analyses = parser.add_argument_group("the part `analyses`")
    of_analyses.add_argument("--seed", type=int, default=0, help="of its synthetic rows")
    of_analyses.add_argument("--cases", nargs="+", choices=[case.name for case in CASES], default=())
    of_analyses.add_argument(
        "--interfaces", nargs="+", choices=analyses_race.INTERFACES, default=analyses_race.INTERFACES
    )
    options = parser.parse_args()
    for package in ("app", "client", "coordinator", "core", "proto"):  # as pip does when it installs them
        compileall.compile_dir(ROOT / package, quiet=1)
    blas = ", ".join(
        f"{each['internal_api']} {each['version']} ({each.get('architecture')})" for each in threadpool_info()
    )
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}, {blas}\n")
    for part in PARTS:
        if not options.only or part.__name__ in options.only:
            chosen = (options.seed, options.cases, options.interfaces) if part is analyses_race.analyses else ()
            part(options.out, *chosen)


if __name__ == "__main__":
    main()
