"""Pictures, charts, fonts and HTML, with no torch. Internal."""
