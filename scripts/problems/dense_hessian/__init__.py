"""Models with many variables and a dense Hessian, by subject.

IPOPT confirms the best values of `condensate`, `deblurring`, `heating` and `fair_classifier`, and
the other three that have one are convex. A best value holds only at the model's default size.
"""
