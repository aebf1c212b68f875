"""A rolling seven-day regression on a synthetic stream, whose slope doubles on day 10. No row is kept."""

from collections import deque

import numpy as np

import gramfed

random = np.random.default_rng(1)
days: deque[gramfed.Moments] = deque()
window = gramfed.Accumulator(["load", "delay"]).moments()

for day in range(1, 21):
    today = gramfed.Accumulator(["load", "delay"])
    for load in random.uniform(0, 10, 500):
        today.update([load, (1 if day < 10 else 2) * load + random.normal()])
    days.append(today.moments())
    window += days[-1]
    if len(days) > 7:
        window -= days.popleft()
    print(f"day {day:2}: n = {window.n}, slope {window.ols('delay ~ load').coef[1]:.2f}")
