"""Write the synthetic data in the folders of examples/. No value comes from a real person."""

from pathlib import Path

import numpy as np

# Each made-up hospital's size and mean age.
HOSPITALS = {"north": (420, 58), "central": (610, 52), "south": (350, 63)}
CENTRES = {"north": (380, 69), "central": (460, 66), "south": (290, 71), "west": (170, 68)}
REGISTRIES = {"north": (700, 66), "central": (900, 63), "south": (500, 68)}
CLINICS = {"north": 60, "central": 80, "south": 50}  # patients
REGIONS = {"north": (12, 300), "central": (16, 900), "south": (10, 150)}  # villages that were drawn, and all villages
LABORATORIES = {"north": 24, "central": 30, "south": 18}  # tissue samples
GENES = 200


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


def randomised(random: np.random.Generator, count: int, mean_age: float) -> list[str]:
    """Patients of a trial, followed for up to two years."""
    active, male, diabetes = random.random((3, count)) < [[0.5], [0.55], [0.25]]
    age = np.clip(random.normal(mean_age, 10, count), 30, 95).round()
    severity = random.choice(3, count, p=[0.5, 0.32, 0.18])
    sbp = (118 + 0.4 * age + random.normal(0, 17, count)).round()
    ldl = np.exp(random.normal(1.1, 0.28, count)).round(1)
    risk = 0.035 * (age - 68) + 0.35 * diabetes + 0.6 * severity
    disabled = random.random(count) < 1 / (1 + np.exp(1.3 + 0.5 * active - risk))
    to_event = random.exponential(2_400 * np.exp(0.4 * active - 0.8 * risk))
    to_end = np.minimum(random.uniform(200, 1_400, count), 730)
    days, measured = np.ceil(np.minimum(to_event, to_end)), random.random(count) > 0.06
    return [
        f"{('placebo', 'active')[int(active[i])]},{age[i]:.0f},{'male' if male[i] else 'female'},"
        f"{'yes' if diabetes[i] else 'no'},{('mild', 'moderate', 'severe')[severity[i]]},{sbp[i]:.0f},"
        f"{ldl[i] if measured[i] else 'NA'},{'yes' if disabled[i] else 'no'},"
        f"{days[i]:.0f},{int(to_event[i] <= to_end[i])}"
        for i in range(count)
    ]


def observed(random: np.random.Generator, count: int, mean_age: float) -> list[str]:
    """Patients of a registry. The sicker ones get the drug, which multiplies everyone's odds of death by 0.6."""
    male, diabetes = random.random((2, count)) < [[0.52], [0.3]]
    age = np.clip(random.normal(mean_age, 10, count), 30, 95).round()
    severity = random.choice(3, count, p=[0.5, 0.32, 0.18])
    egfr = np.clip(125 - 0.8 * age - 8 * diabetes + random.normal(0, 14, count), 10, None).round()
    illness = 0.04 * (age - 65) + 0.5 * diabetes + 0.8 * severity - 0.015 * (egfr - 70)
    treated = random.logistic(size=count) < illness + 0.3 * male - 1.3
    died = random.logistic(size=count) < illness + np.log(0.6) * treated - 1.7
    return [
        f"{int(treated[i])},{age[i]:.0f},{'male' if male[i] else 'female'},{'yes' if diabetes[i] else 'no'},"
        f"{('mild', 'moderate', 'severe')[severity[i]]},{egfr[i]:.0f},{int(died[i])}"
        for i in range(count)
    ]


def visits(random: np.random.Generator, site: str, count: int) -> list[str]:
    """Up to five monthly visits of each patient. Pressure falls by 1 a month under the drug, and by 2 with each dose.

    Patients whose pressure is high anyway get higher doses.
    """
    rows = []
    for patient in range(1, count + 1):
        is_active, level, trend = random.random() < 0.5, random.normal(0, 10), random.normal(0, 1.2)
        for month in range(random.choice([3, 4, 5], p=[0.1, 0.2, 0.7])):
            dose = np.clip(round(2 + level / 10 + random.normal(0, 0.8)), 0, 5)
            sbp = 150 + level + (trend - is_active) * month - 2 * dose + random.normal(0, 4)
            rows.append(f"{site[0]}{patient},{'active' if is_active else 'placebo'},{month},{dose},{sbp:.0f}")
    return rows


def households(random: np.random.Generator, site: str, drawn: int, villages: int) -> list[str]:
    """Ten households from each village that was drawn. Those of one village have similar incomes."""
    rows = []
    for village in range(1, drawn + 1):
        wealth, size = random.normal(villages / 200, 4), random.integers(40, 160)
        for _ in range(10):
            years, owns = random.integers(4, 17), random.random() < 0.6
            income = max(1, 12 + wealth + 0.9 * years + 3 * owns + random.normal(0, 5))
            weight, tenure = villages / drawn * size / 10, "owner" if owns else "tenant"
            rows.append(f"{site[0]}{village},{villages},{weight:.1f},{tenure},{years},{income:.1f}")
    return rows


def tissues(random: np.random.Generator, count: int) -> list[str]:
    """Log expression of genes, of which the first ten are higher in tumours. Each laboratory shifts every gene."""
    is_tumour = random.random(count) < 0.5
    shifts = np.outer(is_tumour, np.arange(GENES) < 10)
    spread = np.sqrt(4 / random.chisquare(10, GENES))
    values = 8 + shifts + random.normal(0, 0.7, GENES) + spread * random.normal(size=(count, GENES))
    return [
        ",".join(["tumour" if tumour else "normal", *(f"{value:.1f}" for value in row)])
        for tumour, row in zip(is_tumour, values, strict=True)
    ]


def write(path: str, heading: str, rows: list[str]) -> None:
    (Path(__file__).parent / path).write_text("\n".join([heading, *rows]) + "\n")


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    for name, (size, typical_age) in HOSPITALS.items():
        write(
            f"hospitals/{name}.csv", "age,bmi,sbp,ldl,egfr,smoking,readmitted", patients(generator, size, typical_age)
        )
    for name, (size, typical_age) in CENTRES.items():
        heading = "arm,age,sex,diabetes,severity,sbp,ldl,disabled,days,event"
        write(f"trial/{name}.csv", heading, randomised(generator, size, typical_age))
    for name, (size, typical_age) in REGISTRIES.items():
        write(
            f"registry/{name}.csv",
            "treated,age,sex,diabetes,severity,egfr,died",
            observed(generator, size, typical_age),
        )
    for name, size in CLINICS.items():
        write(f"visits/{name}.csv", "patient,arm,month,dose,sbp", visits(generator, name, size))
    for name, sizes in REGIONS.items():
        heading = "village,villages,weight,tenure,schooling,income"
        write(f"survey/{name}.csv", heading, households(generator, name, *sizes))
    for name, size in LABORATORIES.items():
        heading = ",".join(["tissue", *(f"g{gene:03}" for gene in range(1, GENES + 1))])
        write(f"genes/{name}.csv", heading, tissues(generator, size))
