"""Remember, compile and run one problem, alone or in batches."""
