"""Workarounds for particular versions of JAX, XLA and asdex, and their unstable interfaces."""
