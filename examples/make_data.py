"""Write the synthetic patients in examples/hospitals. No value comes from a real person."""

from pathlib import Path

import numpy as np

# Each made-up hospital's size and mean age.
HOSPITALS = {"north": (420, 58), "central": (610, 52), "south": (350, 63)}


def patients(random: np.random.Generator, count: int, mean_age: float) -> list[str]:
    age = np.clip(random.normal(mean_age, 12, count), 18, 95).round()
    smoking = random.choice(3, count, p=[0.5, 0.3, 0.2])
    bmi = (24 + 0.05 * age + random.normal(0, 4, count)).round(1)
    sbp = (72 + 0.55 * age + 1.1 * bmi + 2.5 * smoking + random.normal(0, 11, count)).round()
    ldl = (1.4 + 0.008 * age + 0.055 * bmi + random.normal(0, 0.6, count)).round(2)
    egfr = (135 - 0.75 * age - 0.08 * sbp + random.normal(0, 11, count)).round()
    risk = -3.4 + 0.03 * age + 0.35 * smoking + 0.02 * (sbp - 130) + 0.15 * ldl
    readmitted = random.random(count) < 1 / (1 + np.exp(-risk))
    measured = random.random(count) > 0.03
    return [
        f"{age[i]:.0f},{bmi[i]},{sbp[i]:.0f},{ldl[i] if measured[i] else 'NA'},{egfr[i]:.0f},"
        f"{('never', 'former', 'current')[smoking[i]]},{'yes' if readmitted[i] else 'no'}"
        for i in range(count)
    ]


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    for name, (size, typical_age) in HOSPITALS.items():
        lines = ["age,bmi,sbp,ldl,egfr,smoking,readmitted", *patients(generator, size, typical_age)]
        (Path(__file__).parent / "hospitals" / f"{name}.csv").write_text("\n".join(lines) + "\n")
