"""Write a sample of a consortium's formats into a new folder, as make.py does for a study's.

    PYTHONPATH=tests:benchmarks python tests/samples/make_consortium.py tests/samples/consortium-3

It has one answered question, one that was declined, and one to which only site a has sent its sums.
"""

import shutil
import sys
from pathlib import Path

from lab import Lab
from support.consortium import AUTO, Group

if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    with Lab(folder) as lab:
        group = Group(lab, policy=f'{AUTO}trust = "members"\n').enrol()
        group.answer({"model": {"formula": "x1 ~ x2", "subset": "x3 > 0"}})
        group.put({"model": {"formula": "x1 ~ x9"}})
        group.visit("a")
        group.put({"model": {"formula": "x1 ~ x4"}})
        for site in "bca":
            group.visit(site)
        group.net.close()
    for path in (folder / "output", *folder.glob("*.batches"), *folder.glob("*.home/running")):
        shutil.rmtree(path)
    (folder / "study" / "lock").unlink()
