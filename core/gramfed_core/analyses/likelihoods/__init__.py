"""Maximum likelihood for any model whose rows are independent given their linear predictors."""
