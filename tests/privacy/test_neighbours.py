"""An audit of real submissions from two tables that differ by one person.

The reader holds all other rows and one colluding site's submission. She projects what is left of each total on the
person's own vector, which is the most powerful test. Under ρ-zCDP, a Gaussian projection can move by √(2ρ) of its
standard deviation at most. The plan asks one table many times, so that a few studies give many draws.
"""

import numpy as np
import pytest
from scipy import stats

from gramfed_core.disclosure import noise
from gramfed_core.moments import fixed
from support.memory import Board, Site, finish

EPSILON, TABLES, STUDIES, FALSE_ALARMS = 100, 20, 5, 1e-5
PLAN = {"table": [{"columns": ["x"]}] * TABLES, "column": {"x": {"range": [0, 1]}}, "privacy": {"epsilon": EPSILON}}
OTHERS = [0.5] * 20


def projections(folder, rows, monkeypatch, scale):
    draw, drawn, found = noise.add_noise, [], []

    def watched(sums, sd):
        drawn.append(draw(sums, sd * scale))
        return drawn[-1]

    tables = {"a": rows, "b": OTHERS, "c": OTHERS}
    sites = [Site(name, {"x": x}, folder, epsilon=1_000) for name, x in tables.items()]
    with monkeypatch.context() as patch:
        patch.setattr(noise, "add_noise", watched)
        for _ in range(STUDIES):
            board = Board("abc", **PLAN)
            finish(board, sites)
            total = fixed.from_bytes(board.study.totals[0])[1:].reshape(TABLES, -1)
            found += list((total - drawn[-TABLES:]).sum(axis=1))  # the last site to submit colludes
    return np.array(found, dtype=float)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "is_rejected"), [(1, False), (0.5, True)])
def test_the_guarantee_is_rejected_only_if_the_noise_is_halved(scale, is_rejected, tmp_path, monkeypatch):
    without = projections(tmp_path / "without", OTHERS, monkeypatch, scale)
    with_person = projections(tmp_path / "with", [*OTHERS, 1e9], monkeypatch, scale)
    t, draws = stats.ttest_ind(with_person, without).statistic, TABLES * STUDIES
    promised = (2 * noise.rho_of(EPSILON, 1e-6) / TABLES) ** 0.5 * (draws / 2) ** 0.5
    assert (t > stats.nct.isf(FALSE_ALARMS, 2 * draws - 2, promised)) == is_rejected
    assert t > promised / 2  # so the audit does see the person
