"""How the estimates depend on single rows, on groups, on the assumed variance and on the priors."""
