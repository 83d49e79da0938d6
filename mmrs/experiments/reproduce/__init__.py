"""``mmrs reproduce``: trains the rows of a paper's tables, and reports our scores beside the quoted ones."""
