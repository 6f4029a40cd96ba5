"""Look for a better start than `p0`."""
