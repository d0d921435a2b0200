"""`expand`: a wider model from formulas, a family, a link or priors."""
