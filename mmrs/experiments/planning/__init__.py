"""A config for a dataset and a machine, by rules."""
