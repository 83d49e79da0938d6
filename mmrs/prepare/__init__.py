"""Turning downloads and users' folders into prepared datasets. Internal: the interface is ``mmrs prepare``."""
