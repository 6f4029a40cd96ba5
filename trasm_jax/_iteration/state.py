"""The state that the iteration carries from step to step. Each mechanism defines its own part."""

import enum
from typing import NamedTuple

from jax import Array

from .acceptance.penalty import Penalty
from .acceptance.radius import Trial, TrustRegion
from .history import History
from .incumbent import Incumbent
from .problem import Point
from .steps.centred.path import Centre
from .termination.evidence import Certificate, PlateauWatch, Probes
from .units import Units


class Status(enum.IntEnum):
    """How a solve ended. `Solution.message` says what to do about it."""

    CONVERGED = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    STALLED = 4
    NONFINITE = 5
    FLAT = 6
    TIME_LIMIT = 7


class Stop:
    """Why the iteration has stopped. `termination/judge.py` turns this into a status."""

    RUNNING = 0
    OPTIMAL = 1  # The stopping test holds.
    NO_PROGRESS = 2  # No step gains anything, or a budget is spent.
    LEAST_VIOLATION = 3  # The violation is stationary, and not zero.
    DIVERGED = 4  # The objective has fallen along feasible points for as long as digits remain.
    NONFINITE = 5
    CROSSED_BOUNDS = 6
    ASTRAY = 7  # The violation is stationary, but was far less before: see `acceptance/retreat.py`.


METHODS = ("auto", "boxed", "centred", "li1994", "li1994-d")


class Options(NamedTuple):
    """The choices that are fixed for a program."""

    method: str = "auto"
    quasi_newton: bool = False
    history: int = 0  # the number of rows to record
    verbose: bool = False
    jit: bool = True
    products: bool = False  # The user has asked for Hessian-vector products.

    @property
    def as_published(self) -> bool:
        return self.method.startswith("li1994")


class State(NamedTuple):
    """The state of one solve. A part that a problem does not need is None, and costs nothing."""

    point: Point
    multipliers: Array  # y for c, eq, ineq and any bounds, in the user's units
    steps: Array  # -1 until x0 is evaluated
    stop: Array
    feasible: Array  # The point meets the constraints, by the stopping test.
    stationarity: Array
    units: Units
    trial: Trial
    region: TrustRegion
    singular: Array | None  # the limits at which a function was not finite: see `domain.py`
    penalty: Penalty | None
    incumbent: Incumbent | None
    plateau: PlateauWatch
    probes: Probes | None
    secant: Array | None  # (n, n), the quasi-Newton B
    centre: Centre | None  # the state of the interior-point step
    history: History | None
    moves: Array | None  # how often the start was moved, to bring it inside the inequalities
    certificate: Certificate | None = None  # This working memory exists only while the loop runs.
