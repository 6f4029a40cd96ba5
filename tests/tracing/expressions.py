"""Random piecewise-linear expressions, which run in JAX and also write themselves into an LP."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

N, SHAPE, ROOM = 3, (2, 3), 600
LIMIT = 3  # on each |x|


class Program:
    """An affine expression is an array whose last axis runs over the variables, and then 1."""

    def __init__(self):
        self.used, self.rows = N, []

    def affine(self, matrix, offset):
        gap = np.zeros((*offset.shape, ROOM - N))
        return np.concatenate([matrix, gap, offset[..., None]], -1)

    def beyond(self, side, shape, *pieces):
        """New variables above all the pieces, or below them."""
        size = int(np.prod(shape))
        t = np.eye(ROOM + 1)[self.used : self.used + size].reshape(*shape, -1)
        self.used += size
        self.rows += [(side * (piece - t)).reshape(-1, ROOM + 1) for piece in pieces]
        return t

    def minimum(self, objective, *rows):
        rows = np.vstack([np.zeros(ROOM + 1), *self.rows, *(r.reshape(-1, ROOM + 1) for r in rows)])
        bounds = [(-LIMIT, LIMIT)] * N + [(None, None)] * (ROOM - N)
        result = linprog(objective[:-1], rows[:, :-1], -rows[:, -1], bounds=bounds)
        return result.fun + objective[-1] if result.success else None


def expression(form, data, side, depth, lawful=True):
    """A function of x and one of a `Program`, both of `SHAPE`.

    It is convex for `side` 1 and concave for -1, if it is `lawful`. The generator `form` chooses
    the operations and `data` their numbers, so one form is one compilation. Unlawful ones have
    small integers, so that their kinks meet.
    """

    def numbers(*shape):
        return data.normal(size=shape) if lawful else data.integers(-1, 2, shape).astype(float)

    def part(side, depth=depth - 1):
        return expression(form, data, side if lawful else form.choice([-1, 1]), depth, lawful)

    if depth == 0:
        matrix, offset = numbers(*SHAPE, N), numbers(*SHAPE)
        return (lambda x: matrix @ x + offset), (lambda lp: lp.affine(matrix, offset))
    kinds = ["abs", "hinge", "pair"] + ["reduce", "weigh", "mix", "sum", "loop"] * (depth > 1)
    kind = form.choice(kinds)
    extreme = jnp.maximum if side > 0 else jnp.minimum
    if kind == "abs":
        g, h = part(side, 0 if lawful else depth - 1)
        return (
            lambda x: side * jnp.abs(g(x)),
            lambda lp: lp.beyond(side, SHAPE, h(lp), -h(lp)),
        )
    if kind == "hinge":
        g, h = part(side)
        return (
            lambda x: side * jax.nn.relu(side * g(x)),
            lambda lp: lp.beyond(side, SHAPE, h(lp), 0),
        )
    if kind in ("pair", "sum"):
        (g, h), (p, q) = part(side), part(-side)
        if kind == "sum":
            return (lambda x: g(x) - p(x)[::-1]), (lambda lp: h(lp) - q(lp)[::-1])
        return (
            jax.jit(lambda x: extreme(g(x), -p(x))),
            lambda lp: lp.beyond(side, SHAPE, h(lp), -q(lp)),
        )
    if kind == "reduce":
        (g, h), axes = part(side), [(0,), (1,), (0, 1)][form.integers(3)]
        shape = [1 if axis in axes else size for axis, size in enumerate(SHAPE)]
        reduce = jnp.max if side > 0 else jnp.min
        return (
            lambda x: jnp.broadcast_to(reduce(g(x), axes, keepdims=True), SHAPE),
            lambda lp: lp.beyond(side, shape, h(lp)) + np.zeros((*SHAPE, 1)),
        )
    if kind == "loop":
        g, h = part(side)

        def running(lp):
            first, second = h(lp)
            return np.stack([first, lp.beyond(side, SHAPE[1:], first, second)])

        def step(carry, row):
            return (extreme(carry, row),) * 2

        return (lambda x: jax.lax.scan(step, jnp.full(3, -side * np.inf), g(x))[1]), running
    flip = form.choice([-1, 1])
    g, h = part(side * flip)
    size = SHAPE if kind == "weigh" else (2, 2)
    weights = numbers(*size)
    if lawful:
        weights = flip * np.abs(weights) * (data.random(size) > 0.2)
    if kind == "weigh":
        return (lambda x: weights * g(x)), (lambda lp: weights[..., None] * h(lp))
    return (lambda x: weights @ g(x)), (lambda lp: np.tensordot(weights, h(lp), 1))
