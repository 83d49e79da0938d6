"""Automatic training (``mmrs fit``): plan a config from a dataset and a time budget, then train and score it."""
