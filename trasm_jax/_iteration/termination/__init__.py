"""The end of a solve: the optimality conditions, and the further tests that a minimum needs."""
