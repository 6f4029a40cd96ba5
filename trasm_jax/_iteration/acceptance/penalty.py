"""The exact penalty function Υ, and the weight of each constraint in it.

Constraint i has the weight parameter/scaleᵢ. The scale follows the length of the constraint's
gradient, so that its units do not matter. `steering.py` changes the parameter.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import inner, norm
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.matrix import row_lengths

from ..problem import Point, Sizes
from ..units import Units, objective, objective_slopes, violations

FIRST_PARAMETER = 10.0  # The first penalty parameter, over the norm of the objective's gradient.
MAX_RESCALINGS = 200  # The scales follow the gradients for this many steps, so that Υ settles.
SCALE_DRIFT = 10.0  # The factor by which a gradient's length may differ from its recorded scale.
# A scale is at least this fraction of its constraint's value, because the gradient vanishes at a
# point of least violation.
LEAST_SCALE = 0.01


class Penalty(NamedTuple):
    """Constraint i has the weight parameter/row_scale[i]."""

    parameter: Array
    row_scale: Array  # (constraints,)
    first_parameter: Array  # the parameter at the start
    first_row_scale: Array  # the scales at the start
    decreases: Array  # how often the parameter was lowered
    epigraph_factor: Array  # a further factor on the weights of the epigraph rows
    uniform: Array  # All scales were made equal, to confirm infeasibility.
    went_back: Array  # The iteration has gone back to put feasibility first: see `retreat.py`.

    def weights(self, sizes: Sizes) -> Array:
        weights = self.parameter / self.row_scale
        if not sizes.epigraph:
            return weights
        is_epigraph = np.arange(sizes.constraints) >= sizes.constraints - sizes.epigraph
        return xp.where(is_epigraph, self.epigraph_factor * weights, weights)


def first_penalty(parameter: Array, row_scale: Array) -> Penalty:
    """The penalty before the first step. A parameter or a scale of zero is not known yet."""
    zero = xp.zeros_like(parameter)
    return Penalty(
        parameter=parameter,
        row_scale=row_scale,
        first_parameter=zero,
        first_row_scale=row_scale,
        decreases=xp.int32(0),
        epigraph_factor=zero + 1,
        uniform=xp.bool_(False),
        went_back=xp.bool_(False),
    )


def merit(sizes: Sizes, penalty: Penalty | None, point: Point) -> Array:
    """The penalty function Υ."""
    if penalty is None:
        return objective(sizes, point)
    weights = penalty.parameter / penalty.row_scale
    return objective(sizes, point) + inner(weights, violations(sizes, point))


def observe(sizes: Sizes, penalty: Penalty, point: Point, units: Units, steps: Array) -> Penalty:
    """Fit the weights to the gradients at a new point."""
    row_scale = _followed_scales(sizes, penalty, point, units, steps)
    parameter = xp.where(
        penalty.parameter > 0, penalty.parameter, _first_parameter(sizes, point, units)
    )
    return penalty._replace(
        parameter=parameter,
        row_scale=row_scale,
        first_parameter=xp.where(steps == 0, parameter, penalty.first_parameter),
        first_row_scale=xp.where(steps == 0, row_scale, penalty.first_row_scale),
    )


def _followed_scales(
    sizes: Sizes, penalty: Penalty, point: Point, units: Units, steps: Array
) -> Array:
    now = row_lengths(point.jacobian, units.x)[sizes.terms :]
    now = xp.maximum(now, LEAST_SCALE * xp.abs(point.rows[sizes.terms :]))
    old = xp.where(penalty.row_scale > 0, penalty.row_scale, xp.where(now > 0, now, 1))
    follows = (now > 0) & (steps < MAX_RESCALINGS) & ~penalty.uniform
    return xp.where(follows, xp.clip(old, now / SCALE_DRIFT, now * SCALE_DRIFT), old)


def _first_parameter(sizes: Sizes, point: Point, units: Units) -> Array:
    slope = norm(objective_slopes(sizes, point) * units.x)
    slope = xp.where(slope > 0, slope, xp.abs(objective(sizes, point)))
    return FIRST_PARAMETER * xp.where(slope > 0, slope, 1)
