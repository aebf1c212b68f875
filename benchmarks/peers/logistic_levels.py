"""glum on the pooled file, with g as a category: the coefficient of x1 and its standard error."""

import sys

import pandas as pd
from glum import GeneralizedLinearRegressor

rows = pd.read_csv(sys.argv[1], engine="pyarrow")
x = rows.filter(regex="^x").assign(g=rows.g.astype("category"))
fit = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True).fit(x, rows.y)
print(fit.coef_[0], fit.std_errors(x, rows.y, robust=False, dispersion=1.0)[1])
