"""pyfixest on the pooled file: it reads the listed columns as `d`, and prints the value of the given expression."""

import sys
from pathlib import Path

import pandas as pd
import pyfixest

d = pd.read_csv(sys.argv[1], engine="pyarrow", usecols=Path(sys.argv[2]).read_text().split())
print(eval(sys.argv[3], {"pyfixest": pyfixest, "d": d}))
