"""Generalised linear models: likelihoods that also have a deviance, a null model and exact separation."""
