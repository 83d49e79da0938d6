"""Finding and opening imagery and vector files, for prepare, inference and evaluation. No torch. Internal."""
