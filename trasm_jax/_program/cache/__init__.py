"""Remember a trace for as long as it holds."""
