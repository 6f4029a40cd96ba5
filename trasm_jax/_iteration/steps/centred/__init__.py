"""The centred step: a primal-dual interior-point method, for problems of many rows.

A row whose multiplier y must stay in [lo, hi] is written c = p - q, with slacks p, q > 0 that cost
hi and -lo. A limit that is infinite drops its slack. So a term has both, an inequality or a bound
only q, and an equality neither. With the barrier parameter μ, the problem is

    minimise  φ = f + Σ (hi·p - lo·q) - μ Σ log(slack)    subject to  r = c - p + q = 0.

Each slack s has a dual z, and s·z = μ on the central path. Newton's method on these conditions,
with the slacks and the duals eliminated, is

    [ B + δI   Aᵀ ] [ dx ]     [ g + Aᵀy ]
    [ A       -D  ] [ dy ] = - [ r + ... ],    D = Σ s/z over the row's slacks.

That is the paper's (3.19) and (3.25) at once, with D where it has |c|. The safeguards are those of
Wächter and Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", whose sections and constants the files cite as WB:

    first.py         the scaling (WB 3.8) and the first slacks (3.6), cold or warm
    newton.py        the direction, with δ from the inertia correction (3.1)
    barrier.py       μ, which is free while the points improve and monotone otherwise
    filter.py        which trial points are acceptable (2.3)
    line_search.py   backtracking, with second-order corrections (2.4)
    restoration.py   the same iteration with the constraints as l1 terms, when that fails (3.3)
    stopping.py      the stopping test, and the least μ that it needs
    turns.py         a second attempt, and the hand-over to the boxed step
    selection.py     which problems are centred
"""
