"""Three banks' synthetic firms over ten years. The true slope is 0.5, and only fixed effects recover it."""

import numpy as np

import gramfed

random = np.random.default_rng(1)


def bank(firms: int) -> dict[str, np.ndarray]:
    firm = np.repeat(np.arange(firms), 10)
    quality = random.normal(size=firms)[firm]  # unseen, and tied to both columns
    credit = quality + random.normal(size=len(firm))
    return {"firm": firm, "credit": credit, "investment": 0.5 * credit + 2 * quality + random.normal(size=len(firm))}


formula = "investment ~ credit"
models = [
    {"name": "pooled", "formula": formula, "cluster": "firm"},
    {"name": "random", "formula": formula, "effects": "random", "unit": "firm", "errors": "cluster"},
    {"name": "fixed", "formula": formula, "effects": "fixed", "unit": "firm", "errors": "cluster"},
]
result = gramfed.local([bank(80), bank(120), bank(60)], {"model": models})
for name, model in result.models.items():
    print(f"{name:7} slope {model.coef[-1]:.2f}, error {model.se[-1]:.3f}   {model.title()}")
