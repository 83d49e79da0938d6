"""Rasters and vectors, with no torch. Internal."""
