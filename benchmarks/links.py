"""Studies in which one site has a bad link, on loopback. Each must end in time, with the right result.

It also counts that site's traffic, in submissions:  python benchmarks/links.py --sites 10 --columns 500 good
"""

import argparse
import math
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import gramfed
from gramfed.operations.verify import verify
from gramfed_core.moments.fixed import gram_bytes
from lab import Lab, free_port, wait_for, write_csv
from relay import Relay


@dataclass(frozen=True)
class Link:
    """The faults and limits of a network link, as `Relay` takes them."""

    rate: float = math.inf
    delay: float = 0.0
    cut_every: float = math.inf


LINKS = {
    "good": Link(),
    "slow": Link(rate=20_000),
    "late": Link(delay=0.3),
    "cut": Link(cut_every=1_500_000),
    "slow-late-cut": Link(20_000, 0.3, 1_500_000),
}


@dataclass(frozen=True)
class Outcome:
    """What the study cost the site behind the link."""

    is_right: bool
    seconds: float
    submissions: float  # its traffic, up and down
    cuts: int
    said: str


def study(
    link: Link, folder: Path, sites: int = 3, columns: int = 250, seconds: float = 600, **options: str
) -> Outcome:
    """Run a study with one site behind a link.

    250 columns make a submission of 2 MB, and `options` go to `Lab.start`.
    """
    names, port = [f"s{i}" for i in range(sites)], free_port()
    parts = [np.random.default_rng(i).normal(i, 1, (2 * columns + 50, columns)) for i in range(sites)]
    with Lab(folder) as lab, Relay(port, lambda: link.cut_every, rate=link.rate, delay=link.delay) as relay:
        for name, rows in zip(names, parts, strict=True):
            write_csv(folder / f"{name}.csv", rows)
        lab.coordinator(f"sites = {names}\n", "--listen", f"127.0.0.1:{port}", **options)
        start, far = time.monotonic(), lab.client("s0", "--address", f"127.0.0.1:{relay.port}", **options)
        for name in names[1:]:
            lab.client(name, **options)
        wait_for(lambda: far.poll() is not None, seconds)
        taken = time.monotonic() - start
        for process in lab.processes:
            process.ends()
    result, pooled = gramfed.load(folder / "s0.out"), np.cov(np.vstack(parts).T)
    is_right = (
        np.allclose(result.covariance, pooled, 0, 1e-11) and verify(folder / "study")[0].moments == result.moments
    )
    return Outcome(is_right, taken, relay.carried.total() / gram_bytes(columns), relay.cuts, far.err)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("links", nargs="*", default=list(LINKS), help=f"any of {', '.join(LINKS)}")
    parser.add_argument("--sites", type=int, default=3)
    parser.add_argument("--columns", type=int, default=250)
    options = parser.parse_args()

    def one(name: str) -> bool:
        with tempfile.TemporaryDirectory(prefix="gramfed-links-") as folder:
            try:
                outcome = study(LINKS[name], Path(folder), options.sites, options.columns)
            except (TimeoutError, RuntimeError) as error:
                print(f"{name}: stuck or failed. {error}", flush=True)
                return False
        print(
            f"{name}: {'right' if outcome.is_right else 'wrong'} after {outcome.seconds:.0f} s and {outcome.cuts} cuts,"
            f" with the traffic of {outcome.submissions:.2f} submissions",
            flush=True,
        )
        return outcome.is_right

    with ThreadPoolExecutor(2) as pool:
        return int(not all(list(pool.map(one, options.links))))


if __name__ == "__main__":
    sys.exit(main())
