"""Run a program, alone or in batches."""
