"""Robust and quantile regression on top of `solve`."""
