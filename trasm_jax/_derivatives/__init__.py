"""Jacobians and Hessians of the traced functions, and derivatives of the solution."""
