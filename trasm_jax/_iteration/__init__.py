"""The iteration: its loop, the step rules, the penalty, the radius and the stopping test."""
