"""The one statistic: n, Xᵀ1 and XᵀX, from floats to wide integers and back. See docs/arithmetic.md."""
