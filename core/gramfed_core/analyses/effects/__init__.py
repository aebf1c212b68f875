"""What a model says of its `exposure`: marginal means, and the effect within subgroups. See docs/effects.md."""
