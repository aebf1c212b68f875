"""Models with random intercepts and slopes. docs/mixed-models.md is the guide."""
