"""Write a sample of every stored and sent format into a new folder.

    PYTHONPATH=tests:benchmarks python tests/samples/make.py tests/samples/4

Run it when a format's version rises, and never change an earlier folder: later releases must open each as it is.
The data is synthetic, and the keys and tokens in the samples guard nothing.
"""

import shutil
import sys
from pathlib import Path

import gramfed
from lab import Lab
from support.data import LEVELS, patients, write_sites
from support.threads import toml

SITES = "abcd"
FLAGS = ("--offline", "study/replies", "--trust-members")
PLAN = toml([{"formula": "y ~ x + arm", "errors": "hc1"}], LEVELS, sites=list(SITES), dropouts=1)


def carry(lab, sites, status=75):
    """Each site's next message by file, and the replies."""
    for site in sites:
        lab.client(site, *FLAGS).ends(status)
    lab.start("exchange", *(f"study/replies/{site}.request" for site in sites)).ends()


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    with Lab(folder / "open") as lab:
        tables = write_sites(lab.folder, SITES, lambda site: patients(site, 30)[["y", "x", "arm"]].round(2))
        gramfed.Moments.of(tables["a"][["y", "x"]]).save(folder / "saved.moments")
        lab.coordinator(PLAN).stop()
        for sites in (SITES, SITES, "ab"):
            carry(lab, sites)
        lab.client("c", *FLAGS).ends(75)  # its submission is stored, and still on its way
    shutil.rmtree(lab.folder / "output")
    with Lab(shutil.copytree(lab.folder, folder / "rest")) as lab:
        for sites in ("cd", SITES, SITES, SITES):
            carry(lab, sites)
        lab.client("a", *FLAGS).ends()
    shutil.rmtree(lab.folder / "study" / "replies")
    (lab.folder / "study").rename(folder / "finished")
    (lab.folder / "a.home").rename(folder / "finished.home")
    shutil.rmtree(lab.folder)
    for scratch in [*folder.rglob("running"), *folder.rglob("*.out")]:
        shutil.rmtree(scratch)
    for lock in folder.rglob("lock"):
        lock.unlink()
