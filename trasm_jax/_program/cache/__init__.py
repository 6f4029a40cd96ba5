"""Remember a trace for as long as nothing that it read has changed."""
