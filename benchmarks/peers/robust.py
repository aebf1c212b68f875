"""pyfixest on the pooled file: the coefficient of x1 and its HC1 standard error."""

import sys

import pandas as pd
import pyfixest

fit = pyfixest.feols(sys.argv[2], pd.read_csv(sys.argv[1], engine="pyarrow"), vcov="HC1")
print(fit.coef()["x1"], fit.se()["x1"])
