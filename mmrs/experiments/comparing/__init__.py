"""Comparing scored runs: their seeds, their leads, their costs, and the page and tables that show them."""
