"""A PyMC model read as f(x; θ): loss, score, Hessian, support and simulation."""
