"""`mend`: a search over expansions, and what it does to the estimates."""
