"""Seeded studies of all parties in one process, whose messages are lost, cut, repeated and delayed.

The parties are the real ones with their real stores, and are restarted from those. Only the network is made up.
No study may end wrong or be stuck, and no mask may cover two messages. The seed fixes the plan and every fault.
"""

import argparse
import contextlib
import functools
import os
import random
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import LocalSource
from gramfed_client.sources import Table
from gramfed_coordinator.replay import replay
from gramfed_core import limits
from gramfed_core.disclosure.policy import Policy
from gramfed_core.errors import StudyError
from gramfed_core.plan import Plan, plan_from
from gramfed_core.protocol import keys
from gramfed_core.protocol.message_builder import MessageBuilder
from gramfed_core.protocol.messages import Message, read_statement
from gramfed_core.protocol.state import State, Step
from gramfed_core.result import Result
from gramfed_core.study import Study
from simulated_parties import Coordinator, Network, Site

OUTCOMES = ("right", "wrong", "stuck", "failed", "masks used twice")
_MOVES = 1_500
_PURE = ("is_signed", "is_signing_key", "is_exchange_key", "pair_key")  # worked out once for all parties, for speed
_MODEL = {"model": [{"formula": "y ~ x", "errors": "hc0"}]}
# A flag that is rare at the first site takes a count round. A row with a leverage of 1 makes that site decline a round.
_QUESTIONS = {
    "plain": {},
    "rare": {"columns": ["x", "y", "flag"]},
    "robust": _MODEL,
    "outlier": {"model": [{"formula": "y ~ x + once", "errors": "hc3"}]},
}


@functools.cache
def _rows(kind: str, site: int) -> pd.DataFrame:
    """Make a site's rows of whole numbers, so that their sums are exact."""
    draw, n = np.random.default_rng(site), 150 + site
    x, y = draw.integers(-50, 50, (2, n))
    flag = np.arange(n) < (2 if site == 0 else 40)
    once = np.where(np.arange(n) == 0, 10**8 * (site == 0), draw.integers(-9, 9, n))
    return pd.DataFrame(
        {"x": x, "y": y} | {"rare": {"flag": flag.astype(int)}, "outlier": {"once": once}}.get(kind, {})
    )


@functools.cache
def _plan(kind: str, dropouts: int) -> Plan:
    table = {"dropouts": dropouts, "min_sites": 3, **_QUESTIONS[kind]}
    return plan_from(table, sites=[f"s{i}" for i in range(3 + dropouts)])


@functools.cache
def _prepared(kind: str, dropouts: int, site: int) -> PreparedData:
    """Prepare a site's data once for all studies, since reading is not what is simulated."""
    policy = Policy() if kind == "plain" else Policy(trust="members")
    return PreparedData(LocalSource(Table([_rows(kind, site)])), _plan(kind, dropouts), policy)


def _is_right(result: Result, kind: str, cohort: tuple[str, ...]) -> bool:
    rows = pd.concat(_rows(kind, int(site[1:])) for site in cohort)
    table = rows[list(result.columns)].to_numpy(np.int64).astype(object)
    n, sums = len(table), table.sum(axis=0)
    covariance = (n * (table.T @ table) - np.outer(sums, sums)) / (n * (n - 1))
    if (result.n, result.sites) != (n, cohort) or not np.array_equal(result.covariance, covariance.astype(float)):
        return False
    if kind == "outlier" and "s0" in cohort:  # which declines, so there is a model only if it has dropped out
        return not result.models
    x, y = np.column_stack([np.ones(n), rows.filter(["x", "once"])]), rows.y.to_numpy()
    influence = np.linalg.pinv(x) * (y - x @ np.linalg.lstsq(x, y)[0])
    if kind == "outlier":  # HC3
        influence /= 1 - (x * np.linalg.pinv(x).T).sum(axis=1)
    return all(np.allclose(model.vcov, influence @ influence.T, 1e-9, 1e-15) for model in result.models.values())


def _judge(log: Study, sites: list[Site], kind: str, gone: str | None) -> bool:
    """Say whether a study ended rightly. It may lack only the site that vanished, and a model that was declined."""
    state = log.state
    if set(state.given_up) - {gone} or state.withdrawn:
        return False
    if not all(isinstance(site.outcome, StudyError | None) for site in sites if site.name not in state.cohort):
        return False
    outcomes = [site.outcome for site in sites if site.name in state.cohort and site.name != gone]
    try:
        outcomes.append(log.result())
    except StudyError:
        return bool(state.given_up) and all(isinstance(outcome, StudyError) for outcome in outcomes)
    may_fail = bool(state.given_up) or kind == "outlier"
    return all(
        isinstance(outcome, Result)
        and _is_right(outcome, kind, state.cohort)
        and outcome.failed == outcomes[-1].failed
        and (may_fail or len(outcome.models) == ("model" in _QUESTIONS[kind]))
        for outcome in outcomes
    )


@contextlib.contextmanager
def _watching_masks() -> Iterator[dict[bytes, tuple[str, int]]]:
    """Record the site and the first cell's mask of each submission, by its signature."""
    build, masks = MessageBuilder.build_message, {}

    def watched(builder: MessageBuilder, state: State, vector: Callable[[], bytes]) -> Message:
        plain = functools.cache(vector)
        message = build(builder, state, plain)
        if message.payload:
            sent, own = (int.from_bytes(cells[:64], "little") for cells in (message.payload, plain()))
            masks[message.entry.signature] = builder.site, (sent - own) % 2**512
        return message

    with mock.patch.object(MessageBuilder, "build_message", watched):
        yield masks


def _play(draw: random.Random, network: Network, sites: list[Site], gone: str | None) -> bool:
    """Let the parties move until all but the vanishing site have their outcome. Return False if they never do."""
    coordinator, visits_left = network.coordinator, draw.randrange(12)
    for _ in range(_MOVES):
        present = [site for site in sites if site.name != gone or visits_left > 0]
        waiting, state = [site for site in present if site.outcome is None], coordinator.study.state
        if not waiting and state.step is Step.ENDED:
            return True
        if waiting:  # a visit by a site that is not awaited changes little, so there are fewer of those
            [site] = draw.choices(waiting, [8 if site.name in state.awaited else 1 for site in waiting])
            visits_left -= site.name == gone
            site.visit()
        network.pass_time()
        state = coordinator.study.state
        if state.awaited == (gone,) and (visits_left <= 0 or (state.step is not Step.JOIN and draw.random() < 0.1)):
            coordinator.give_up_on(gone)  # it may only be slow, and have a message on its way
    return False


def study(seed: int, folder: Path) -> Counter[str]:
    draw, counts = random.Random(seed), Counter[str]()
    kind, dropouts = draw.choice(list(_QUESTIONS)), int(draw.random() < 0.4)
    plan = _plan(kind, dropouts)
    names = plan.roster.sites
    gone = draw.choice([None, *names]) if dropouts else None
    # Pieces are small, so that payloads have several. The middle threshold tags some rounds of a study and not others.
    sizes = {"CHUNK_BYTES": 256, "TAGGED_BYTES": draw.choice([0, 0, 1_800, limits.TAGGED_BYTES])}
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(limits, **sizes))
        stack.enter_context(mock.patch("gramfed_client.retrying.time.sleep", lambda _: None))
        stack.enter_context(mock.patch.multiple(keys, **{name: functools.cache(vars(keys)[name]) for name in _PURE}))
        masks = stack.enter_context(_watching_masks())
        coordinator = stack.enter_context(contextlib.closing(Coordinator(folder / "study", plan)))
        network = Network(coordinator, draw, counts)
        sites = [
            stack.enter_context(contextlib.closing(Site(name, folder, _prepared(kind, dropouts, i), network)))
            for i, name in enumerate(names)
        ]
        has_ended = _play(draw, network, sites, gone)
        log = replay(folder / "study")
    used = [masks[signature] for signature in network.posted & masks.keys()]
    if len(set(used)) < len(used):
        counts["masks used twice"] += 1
    else:
        counts["stuck" if not has_ended else "right" if _judge(log, sites, kind, gone) else "wrong"] += 1
    counts["with tags"] += any(read_statement(entry).HasField("total") for entry in log.entries)
    counts["with a count round"] += bool(log.driver and log.driver.counted)
    counts["with a declined query"] += bool(log.driver and "could not work out" in str(log.driver.failed))
    counts["with a dropout"] += bool(log.state.absent)
    return counts


def run(seeds: range, seconds: float = 600) -> Counter[str]:
    total, stop = Counter[str](), time.monotonic() + seconds
    for seed in seeds:
        if time.monotonic() > stop:
            total["not run"] += 1
            continue
        with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
            try:
                counts = study(seed, Path(folder))
            except Exception:
                traceback.print_exc()
                counts = Counter(failed=1)
        if not counts["right"]:
            print(f"seed {seed}: {dict(+counts)}", flush=True)
        if seed % 500 < 2:
            _prepared.cache_clear()  # each keeps a little of every study
        total += counts
    return total


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--minutes", type=float, default=90, help="start no study after this long")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.studies)
    with ProcessPoolExecutor(2) as pool:
        total = sum(pool.map(run, [seeds[::2], seeds[1::2]], [60 * options.minutes] * 2), Counter[str]())
    names = dict.fromkeys([*OUTCOMES, *sorted(total)])
    print(f"{options.studies} simulated studies: " + ", ".join(f"{total[name]} {name}" for name in names))
    return int(total["right"] != options.studies)


if __name__ == "__main__":
    sys.exit(main())
