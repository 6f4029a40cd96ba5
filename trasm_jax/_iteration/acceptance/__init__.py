"""What accepts a step: the penalty function, the ratio ρ and the radius."""
