"""Checks of what users pass, pytree layouts, and the memory limit."""
