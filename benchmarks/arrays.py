"""Covariances of arrays in memory: some shapes, the curves, the digits, and RXTX."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import gramfed
from gramfed_core.moments.rxtx import rxtx
from gramfed_core.moments.tiles import syrk
from timing import band, print_table, race, ratio


def plain_gram(x: np.ndarray) -> np.ndarray:
    n, s = len(x), np.ones(len(x)) @ x
    return (n * (x.T @ x) - np.outer(s, s)) / (n * (n - 1))


def centred(x: np.ndarray) -> np.ndarray:
    d = x - x.mean(axis=0)
    return d.T @ d / (len(x) - 1)


METHODS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "plain Gram formula": plain_gram,
    "centre, then multiply": centred,
    "numpy.cov": partial(np.cov, rowvar=False),
    "gramfed": gramfed.cov,
}
_SHAPES = (100, 5), (1_000, 10), (4_000, 200), (1_000_000, 10), (400_000, 50), (50_000, 200), (10_000, 1_000)
_COLOURS = dict(zip(METHODS, ("#999999", "#e69f00", "#cc79a7", "#0072b2"), strict=True))


def _normal(n: int, p: int, mean: float = 0) -> np.ndarray:
    return np.random.default_rng(0).normal(mean, 1, (n, p))


def _panel_scores(n: int, p: int, periods: int = 10) -> np.ndarray:
    """Demeaned regressors times the residuals of the within regression."""
    both = _normal(n, p + 1).reshape(-1, periods, p + 1)
    both = (both - both.mean(axis=1, keepdims=True)).reshape(n, p + 1)
    x, y = both[:, :-1], both[:, -1]
    return x * (y - x @ np.linalg.solve(x.T @ x, x.T @ y))[:, None]


def _digits(found: np.ndarray, exact: np.ndarray) -> float:
    sd = np.sqrt(np.diag(exact))
    return float(np.clip(-np.log10((abs(found - exact) / np.outer(sd, sd)).max() + 1e-16), 0, 16))


def shapes(_: Path) -> None:
    rows = []
    for n, p in _SHAPES:
        x = _normal(n, p, 100)
        times = race({name: partial(run, x) for name, run in (METHODS | {"bare": syrk}).items()}, 6, 5)
        slow = race({"exact": partial(gramfed.cov, x, precision="exact"), "numpy": partial(METHODS["numpy.cov"], x)}, 4)
        ours = times["gramfed"]
        figures = (ratio(times["numpy.cov"], ours), ratio(ours, times["bare"]), ratio(slow["exact"], slow["numpy"]))
        rows.append((f"{n:,} × {p:,}", *figures))
    print_table(("rows × columns", "speed over numpy.cov", "time over bare XᵀX", "exact: time over numpy.cov"), rows)


def _draw(axes: object, title: str, label: str, tables: dict[int, np.ndarray]) -> list[object]:
    """Draw one panel of the plot, and return its largest differences from numpy.cov."""
    times = [race({name: partial(run, x) for name, run in METHODS.items()}, 3, 5) for x in tables.values()]
    for name, colour in _COLOURS.items():
        mean, low, high = 1e3 * np.array([band(each[name]) for each in times]).T
        axes.loglog(list(tables), mean, "o-", color=colour, label=name, markersize=3)
        axes.fill_between(list(tables), low, high, color=colour, alpha=0.25, linewidth=0)
    axes.set(title=title, xlabel=label, ylabel="milliseconds")
    pairs = [(gramfed.cov(x), METHODS["numpy.cov"](x)) for x in tables.values()]
    gaps = [(abs(a - b).max(), np.linalg.norm(a - b), np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs]
    return [title, *(f"{gap:.1e}" for gap in np.max(gaps, axis=0))]


def curves(out: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6.4), layout="constrained")
    *panels, last = figure.subplots(2, 3).flat
    sizes = (1_000, 4_000, 16_000, 64_000, 256_000)
    rows = [
        _draw(axes, f"{p} columns", "rows", {n: _normal(n, p) for n in sizes})
        for axes, p in zip(panels, (10, 50, 200), strict=False)
    ]
    rows.append(_draw(panels[3], "4,000 rows", "columns", {p: _normal(4_000, p) for p in (10, 30, 100, 300, 1_000)}))
    rows.append(_draw(panels[4], "a panel's scores, 20 columns", "rows", {n: _panel_scores(n, 20) for n in sizes}))
    print_table(("gramfed against numpy.cov", "largest difference", "Frobenius", "relative Frobenius"), rows)

    means = [10.0**k for k in range(0, 15, 2)]
    tables = [_normal(100_000, 10, mean) for mean in means]
    exact = [gramfed.cov(x, precision="exact") for x in tables]
    digits = {
        name: [_digits(run(x), truth) for x, truth in zip(tables, exact, strict=True)] for name, run in METHODS.items()
    }
    for name, colour in _COLOURS.items():
        last.semilogx(means, digits[name], "o-", color=colour, markersize=3)
    last.set(title="correct digits, 100,000 × 10", xlabel="mean / sd", ylabel="digits")
    print_table(
        ("digits at mean/sd", *(f"{m:.0e}" for m in means)), [(n, *(f"{d:.1f}" for d in v)) for n, v in digits.items()]
    )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(out / "speed.png", dpi=90)


def kernels(_: Path) -> None:
    rows = []
    for p in (64, 256, 1_024, 2_048, 4_096):
        x = _normal(4_096, p)
        times = race({"rxtx": partial(rxtx, x), "syrk": partial(syrk, x)}, 7)
        some = slice(None, None, max(p // 128, 1))
        exact = gramfed.cov(x[:, some], precision="exact")
        digits = (f"{_digits(gramfed.cov(x, kernel=kernel)[some, some], exact):.1f}" for kernel in ("rxtx", "syrk"))
        rows.append((f"{p:,}", ratio(times["rxtx"], times["syrk"]), *digits))
    print_table(("columns, at 4,096 rows", "RXTX: time over syrk", "digits, RXTX", "digits, syrk"), rows)
