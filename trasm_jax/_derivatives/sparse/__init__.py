"""Sparse derivatives: their patterns, given or detected, and their evaluation by colouring."""
