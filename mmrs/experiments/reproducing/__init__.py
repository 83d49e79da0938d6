"""From a paper's tables to runs, and from the runs to the tables with our figures beside the quoted ones."""
