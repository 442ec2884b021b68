"""Degrees of freedom under linear forces, whose distribution stays Gaussian."""
