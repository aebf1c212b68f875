"""diffprivlib's linear and logistic models on pooled rows that lie within ±1. It prints each run's coefficients."""

import json
import sys

import numpy as np
from diffprivlib.models import LinearRegression, LogisticRegression

kind, path, epsilon, runs = sys.argv[1:]
rows = np.load(path)
x, y = rows[:, :-1], rows[:, -1]
found = []
for seed in range(int(runs)):
    if kind == "linear":
        model = LinearRegression(epsilon=float(epsilon), bounds_X=(-1, 1), bounds_y=(-1, 1), random_state=seed)
    else:
        model = LogisticRegression(epsilon=float(epsilon), data_norm=x.shape[1] ** 0.5, C=100, random_state=seed)
    found.append(model.fit(x, y).coef_.ravel().tolist())
print(json.dumps(found))
