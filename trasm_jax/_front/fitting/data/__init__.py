"""Read the data, and find how the model takes them and its parameters."""
