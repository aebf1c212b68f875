"""pandas on the pooled file: the variance of the first column, from the covariance of all."""

import sqlite3
import sys

import pandas as pd

path = sys.argv[1]
if path.endswith(".sqlite"):
    rows = pd.read_sql("SELECT * FROM visits", sqlite3.connect(path))
else:
    rows = pd.read_stata(path) if path.endswith(".dta") else pd.read_parquet(path)
print(rows.cov().iloc[0, 0])
