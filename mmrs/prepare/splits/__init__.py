"""Splitting scenes into train, val and test, whole or in spatial blocks."""
