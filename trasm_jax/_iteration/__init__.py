"""The one loop: the two step rules, the penalty, the radius and the stopping test."""
