"""`components`: the leading principal components of many columns, with no covariance matrix."""
