"""Numerical kernels. They take arrays and know nothing of pytrees, options or row kinds."""
