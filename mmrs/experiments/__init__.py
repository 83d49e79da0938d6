"""Work that spans several runs or a whole config: counting costs, reproducing a paper, comparing runs."""
