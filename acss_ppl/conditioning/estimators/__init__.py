"""The estimators θ̂ that copies are conditioned on, one a file. `fit.py` adds the noise to any of them."""
