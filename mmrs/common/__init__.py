"""Errors, limits, files, configs, threads and devices, shared by all the other packages. Internal."""
