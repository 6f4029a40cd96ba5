"""The filter of WB 2.3, which accepts trial points by their infeasibility θ and their barrier φ."""

from jax import Array

from trasm_jax._kernels.arrays import choose
from trasm_jax._kernels.backend import xp

from .path import Filter, LineSearch

ENTRIES = 32  # The filter keeps this many entries. It is emptied whenever μ changes.
THETA_MAX, THETA_MIN = 1e4, 1e-4  # θ_max and θ_min of WB 2.3, over the first θ or over 1.
GAMMA_THETA, GAMMA_PHI, ETA_PHI = 1e-5, 1e-8, 1e-8  # γ_θ and γ_φ of WB (18), and η_φ of (20)
S_THETA, S_PHI = 1.1, 2.3  # s_θ and s_φ of WB (19)


def first_filter(infeasibility: Array) -> Filter:
    unused = xp.full(ENTRIES, xp.inf, infeasibility.dtype)
    return Filter(unused, unused, xp.maximum(infeasibility, 1))


def improves_on(entries: Filter, infeasibility: Array, value: Array) -> Array:
    return ((infeasibility < entries.infeasibility) | (value < entries.value)).all()


def augmented(entries: Filter, infeasibility: Array, value: Array) -> Filter:
    return entries._replace(
        infeasibility=xp.concatenate([entries.infeasibility[1:], infeasibility[None]]),
        value=xp.concatenate([entries.value[1:], value[None]]),
    )


def tested(
    entries: Filter, search: LineSearch, infeasibility: Array, value: Array
) -> tuple[Array, Filter]:
    """Whether a trial point is acceptable, and the filter once it is taken."""
    theta, descent = search.infeasibility, xp.maximum(-search.slope, 0)
    allowed = infeasibility <= THETA_MAX * entries.first_infeasibility
    allowed = allowed & improves_on(entries, infeasibility, value)

    # The switching condition (19): near feasibility, a step that promises descent must deliver it.
    switches = search.step_length * descent**S_PHI > theta**S_THETA
    switches = switches & (theta <= THETA_MIN * entries.first_infeasibility)
    armijo = value <= search.value - ETA_PHI * search.step_length * descent + search.noise
    margins = (1 - GAMMA_THETA) * theta, search.value - GAMMA_PHI * theta + search.noise
    improves = (infeasibility < margins[0]) | (value <= margins[1])
    acceptable = allowed & xp.isfinite(value) & xp.where(switches, armijo, improves)
    return acceptable, choose(switches, entries, augmented(entries, *margins))
