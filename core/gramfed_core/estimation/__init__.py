"""General ways to estimate from totals, which several analyses share."""
