"""``mmrs fit``: plans a config from a dataset and a time budget, then trains and scores it."""
