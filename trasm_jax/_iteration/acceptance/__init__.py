"""The acceptance of a step: the penalty function, the ratio ρ and the trust region's radius."""
