"""The step rules: from the model at a point to the next trial point."""
