"""Forms of aCSS that release something other than a fit: Gaussian, additive, exact, your own."""
