"""The front doors: what users call, and what they get back."""
