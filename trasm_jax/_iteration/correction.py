"""From a step to a trial point: the second-order correction (3.8), which follows curved kinks.

The paper corrects once. The default method goes on, with a model in which every row keeps its own
second derivative at x: it corrects the corrected step, and shortens a step that this model
foresees will fail. That costs nested `jvp`s at x, and saves whole evaluations and factorisations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kernels.arrays import choose, inner, norm, repeat
from .model import Model, Step
from .state import Problem, State

MAX_ROUNDS = 8
ENOUGH = 0.99  # Of the gain that the step rule promised.
ENOUGH2 = 0.5
PROGRESS = 0.5  # A round must cut the shortfall to this share, or the step is halved.
LEAP = 2.0  # Newton's step goes half the way to a double root.
SHR = 0.5

Bend = Callable[[Array], tuple[Array, Array]]


class Move(NamedTuple):
    """A corrected step, with its predicted gain and the share of the step that it keeps."""

    step: Array
    gain: Array
    share: Array


class _Arc(NamedTuple):
    share: Array
    correction: Array
    shortfall: Array
    best: Move


def bending(problem: Problem, state: State, model: Model) -> Bend:
    """A function that gives the second-order terms of f and of the rows along a step."""

    def bend(step: Array) -> tuple[Array, Array]:
        of_f, of_rows = problem.curvature(state.point.x, state.units.x * step)
        of_rows = jnp.pad(of_rows, (0, len(model.norm) - len(of_rows)))
        return 0.5 * of_f, 0.5 * of_rows / model.norm

    return bend


def correct_once(model: Model, step: Step, bend: Bend) -> Move:
    """The paper's u(s), unless the correction is longer than the step."""
    s = step.step
    correction, _ = model.rows.scale(step.weight, len(s)).project(jnp.zeros_like(s), bend(s)[1])
    corrected = jnp.where(norm(correction) <= norm(s), s + correction, s)
    return Move(corrected, step.gain, jnp.ones_like(step.gain))


def follow_arc(model: Model, step: Step, bend: Bend, radius: Array, noise: Array) -> Move:
    s, now = step.step, model.cost(model.value)
    scaling = model.rows.scale(step.weight, len(s))

    def improve(count: Array, arc: _Arc) -> tuple[Array, _Arc]:
        u = model.clip(arc.share * s + arc.correction)
        of_f, of_rows = bend(u)
        slope, change = inner(model.gradient, u), model.rows.dot(u)

        def move(t: float) -> Move:
            rows = model.cost(model.value + t * change + t**2 * of_rows)
            return Move(t * u, (now - rows).sum() - t * slope - t**2 * of_f, arc.share)

        here, leap = move(1), move(LEAP)
        best = choose(here.gain + noise >= arc.best.gain, here, arc.best)
        fits = (LEAP * norm(u) <= radius) & (model.room(u) >= LEAP)
        best = choose(fits & (leap.gain > best.gain + noise), leap, best)

        promised = arc.share * step.gain
        shortfall = promised - here.gain
        correction, _ = scaling.project(jnp.zeros_like(s), of_rows)
        helps = (shortfall < PROGRESS * arc.shortfall) & (norm(correction) <= arc.share * norm(s))
        done = (count > 0) & (best.gain + noise >= ENOUGH * promised)
        done |= ~helps & (best.gain + noise >= ENOUGH2 * promised)
        done |= ~jnp.isfinite(shortfall)
        shorter = _Arc(SHR * arc.share, jnp.where(norm(correction) * SHR <= arc.share * norm(s), SHR**2 * correction, 0), jnp.inf, best)
        return done, choose(helps, _Arc(arc.share, correction, shortfall, best), shorter)

    one = jnp.ones_like(step.gain)
    arc = repeat(improve, _Arc(one, 0 * s, jnp.inf * one, Move(s, -jnp.inf * one, one)), MAX_ROUNDS)
    # Where rounding or a NaN leaves this model with nothing to offer, the first one stands.
    share = jnp.where(arc.best.gain + noise > 0, arc.best.share, arc.share)
    plain = Move(share * s + arc.correction * (share == arc.share), share * step.gain, share)
    best = arc.best._replace(gain=jnp.maximum(arc.best.gain, 0))
    return choose(arc.best.gain + noise > 0, best, plain)


def trial_point(problem: Problem, state: State, model: Model, step: Array) -> Array:
    """x + step in the user's units. It is inside the bounds, and on one that it reaches."""
    x = state.point.x
    trial = x + state.units.x * model.clip(step)
    trial = jnp.where(jnp.isfinite(trial).all(), trial, x)
    if problem.bounds is None or state.shy is None:
        return trial
    lower, upper = problem.bounds
    _, snap, _ = model.rows.split(model.noise * model.norm, len(x))
    landed = jnp.where(trial <= lower + snap, lower, jnp.where(trial >= upper - snap, upper, trial))
    return jnp.where(state.shy, jnp.where((lower < trial) & (trial < upper), trial, x), landed)
