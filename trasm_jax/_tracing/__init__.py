"""The user's functions as one traced program, its key, and the passes that rewrite it."""
