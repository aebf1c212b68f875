"""A clinical study of three made-up hospitals, on one machine.

It adds a logistic model to the plan of `gramfed demo`. In a real study, each site would then need --trust-members.
"""

from pathlib import Path

import gramfed

folder = Path(__file__).parent / "hospitals"
readmission = """
[[model]]
name = "readmission"
formula = "readmitted ~ age + sbp + smoking"
family = "binomial"
"""
result = gramfed.local(sorted(folder.glob("*.csv")), (folder / "study.toml").read_text() + readmission)
print(result)

model = result.models["readmission"]
term = model.terms.index("smokingcurrent")
low, high = model.ratio_ci[term]
print(f"\nCurrent smokers: odds ratio of readmission {model.ratio[term]:.2f} ({low:.2f} to {high:.2f})")
print(model.wald("smoking"))

patients = {"age": [50, 70], "sbp": 140, "smoking": "current"}
print("\nRisk of readmission for a smoker at 50 and at 70:", model.predict(patients, interval="confidence"), sep="\n")
