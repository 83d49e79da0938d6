"""``mmrs compare``: scores over seeds, significance of differences, costs, and the report."""
