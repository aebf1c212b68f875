"""[[screen]]: one linear model for each of many outcomes."""
