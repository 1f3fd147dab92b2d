"""Ways to run a model. Tests hold each of them equal to `reference`."""
