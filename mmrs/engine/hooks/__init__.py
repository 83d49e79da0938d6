"""Hooks for checkpoints, weight averaging, precise BatchNorm, progress and visualisation."""
