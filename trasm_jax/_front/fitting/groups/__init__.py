"""Fits to several groups of rows, each alone or with parameters in common."""
