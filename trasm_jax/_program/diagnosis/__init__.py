"""Check an answer, and explain a failure."""
