"""Optimisers, their wrappers and constructor, and learning-rate schedulers."""
