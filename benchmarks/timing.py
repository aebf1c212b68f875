"""Timing: a warm-up, contenders in turn, outliers dropped by the 1.5 × IQR rule, and 95% bootstrap bands."""

import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

_WARM_UP_SECONDS = 0.15


def without_outliers(times: Sequence[float]) -> np.ndarray:
    values = np.array(times)
    low, high = np.percentile(values, [25, 75])
    return values[(values >= low - 1.5 * (high - low)) & (values <= high + 1.5 * (high - low))]


def _seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def race(contenders: Mapping[str, Callable[[], object]], turns: int, runs: int = 1) -> dict[str, np.ndarray]:
    """Return the seconds of each run. The contenders take turns, so a slow spell of the machine falls on all alike.

    A turn of several runs has a warm-up of its own, which outlasts the spinning of the last one's BLAS threads.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for turn in range(turns):
        for name, run in contenders.items():
            warm = time.perf_counter() + _WARM_UP_SECONDS * (runs > 1 or turn == 0)
            while time.perf_counter() < warm:
                run()
            times[name] += [_seconds(run) for _ in range(runs)]
    return {name: without_outliers(values) for name, values in times.items()}


def _resampled_means(times: np.ndarray, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).choice(times, (2_000, len(times))).mean(axis=1)


def band(times: np.ndarray) -> tuple[float, float, float]:
    """Return the mean time, and the ends of its 95% band."""
    return times.mean(), *np.percentile(_resampled_means(times, 0), [2.5, 97.5])


def ratio(above: np.ndarray, below: np.ndarray) -> str:
    low, high = np.percentile(_resampled_means(above, 0) / _resampled_means(below, 1), [2.5, 97.5])
    return f"{above.mean() / below.mean():.2f}× ({low:.2f} to {high:.2f})"


def print_table(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (heading, ["---"] * len(heading), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
