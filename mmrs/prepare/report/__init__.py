"""What ``mmrs prepare`` reports: the terminal summary and ``overview.html``."""
