"""A peer in Python on the pooled file: it reads the listed columns as `d`, and prints the given expression's value."""

import importlib
import sys
from pathlib import Path

import pandas as pd

package, data, columns, call = sys.argv[1:]
d = pd.read_csv(data, engine="pyarrow", usecols=Path(columns).read_text().split())
print(eval(call, {package: importlib.import_module(package), "d": d}))
