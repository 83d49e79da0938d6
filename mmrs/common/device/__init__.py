"""Devices: choosing one and its precision, CPU threads, and diagnosing GPUs."""
