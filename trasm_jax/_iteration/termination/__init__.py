"""What ends a solve: the optimality conditions, and the tests that a minimum also needs."""
