"""Sparse models of any size, by subject.

Each takes a size and an `Algebra`, so that casadi can build it too, with its own derivatives.
"""
