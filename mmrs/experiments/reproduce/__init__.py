"""``mmrs reproduce``: training the rows of a paper's tables, and reporting our scores beside the published ones."""
