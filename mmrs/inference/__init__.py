"""Prediction: loading a model, running it over scenes of any size, and writing the maps. Internal."""
