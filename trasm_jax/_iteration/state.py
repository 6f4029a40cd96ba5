"""What the iteration is given, and what it carries from step to step."""

import enum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from trasm_jax._kernels.matrix import Matrix


class Status(enum.IntEnum):
    """How a solve ended. `Solution.message` says what to do about it."""

    CONVERGED = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    STALLED = 4
    NONFINITE = 5
    FLAT = 6


RUNNING = -1
METHODS = ("auto", "boxed", "centred", "li1994", "li1994-d")


class Point(NamedTuple):
    """The functions and their first derivatives at x. The rows are c, eq and ineq, in order."""

    x: Array  # (n,)
    f: Array
    rows: Array  # (m,)
    gradient: Array  # (n,)
    jacobian: Matrix  # m×n


class Kinds(NamedTuple):
    """Masks over the rows. An equality is also a constraint, and a bound is none of these."""

    term: np.ndarray
    equality: np.ndarray
    constraint: np.ndarray


class Sizes(NamedTuple):
    """The numbers of variables and of rows of each kind."""

    n: int
    terms: int
    equalities: int
    inequalities: int
    kept: int = 0  # The last inequalities hold at every evaluated point.
    hinges: int = 0  # The last terms add max(c, 0) in place of |c|.

    @property
    def constraints(self) -> int:
        return self.equalities + self.inequalities

    @property
    def m(self) -> int:
        return self.terms + self.constraints

    def lower_slopes(self, dtype: Any) -> np.ndarray:
        """Of the terms. The upper ones are all 1."""
        return np.where(np.arange(self.terms) < self.terms - self.hinges, -1, 0).astype(dtype)

    def kinds(self, rows: int | None = None) -> Kinds:
        """Of the m rows, or of more, where those past the m-th are bounds."""
        index = np.arange(self.m if rows is None else rows)
        constraint = (index >= self.terms) & (index < self.m)
        equality = constraint & (index < self.terms + self.equalities)
        return Kinds(index < self.terms, equality, constraint)


class Problem(Protocol):
    """Flat functions of a flat x."""

    @property
    def sizes(self) -> Sizes: ...

    @property
    def bounds(self) -> tuple[Array, Array] | None: ...

    @property
    def creased(self) -> bool:
        """Whether the functions may have kinks of their own."""
        ...

    @property
    def saturates(self) -> bool:
        """Whether the functions hold an `exp` or its like."""
        ...

    def unsaturated_gradient(self, x: Array, multipliers: Array) -> Array:
        """`gradient`, with a slope of about 1 for each of those that has saturated."""
        ...

    def blank(self, x: Array) -> Point:
        """A point of the right shapes, without an evaluation."""
        ...

    def evaluate(self, x: Array, tight: Array | bool = True) -> Point:
        """If `tight`, it moves the variables of the kept rows to their best values."""
        ...

    def values(self, x: Array) -> tuple[Array, Array]:
        """f and the rows."""
        ...

    def gradient(self, x: Array, multipliers: Array) -> Array:
        """∇f + Aᵀy."""
        ...

    def hessian(self, x: Array, multipliers: Array) -> Matrix:
        """B = ∇²f + Σ y ∇²c."""
        ...

    def curvature(self, x: Array, step: Array) -> tuple[Array, Array]:
        """sᵀ∇²f s, and sᵀ∇²c s for every row: -2ϑ of (3.7)."""
        ...


class Options(NamedTuple):
    """The choices that are compiled in."""

    method: str = "auto"
    quasi_newton: bool = False
    history: int = 0  # rows to record
    verbose: bool = False

    @property
    def as_published(self) -> bool:
        return self.method.startswith("li1994")


class Trial(NamedTuple):
    """A proposed point, with what is needed to judge it."""

    x: Array
    gain: Array  # -Γ(s), the decrease that the model predicts
    length: Array  # of the step, in the trust region's norm
    radius: Array  # the one to update
    noise: Array  # the rounding error of the penalty function
    doubt: Array  # what ρ allows for it
    pending: Array  # false if the penalty changed, and the step must be computed again


class Units(NamedTuple):
    """The problem's own scales, which stand wherever a solver would assume 1."""

    x: Array  # (n,), zero for a fixed variable
    peak: Array  # (n,), the largest unit so far
    slope: Array  # the largest change of the objective so far, per unit of x
    horizon: Array  # (n,), an |x| beyond this has diverged
    abyss: Array  # an objective below this has diverged


class Penalty(NamedTuple):
    """Constraint i has the weight level/size[i]."""

    level: Array
    size: Array  # (constraints,)
    first_level: Array
    first_size: Array
    cuts: Array  # how often the level was lowered
    firmness: Array  # a further factor on the weights of the kept rows
    levelled: Array  # all sizes were made equal, to confirm infeasibility
    closest: Array  # (n,), the least-violating point so far
    closest_measures: Array  # its total violation, largest violation and objective

    def weights(self, sizes: Sizes) -> Array:
        weights = self.level / self.size
        if not sizes.kept:
            return weights
        is_kept = np.arange(sizes.constraints) >= sizes.constraints - sizes.kept
        return jnp.where(is_kept, self.firmness * weights, weights)


class Looks(NamedTuple):
    """How often the iteration has resumed from beside a point of this objective."""

    taken: Array
    value: Array
    probes: Array  # the points evaluated that were not trial points
    on_kink: Array  # At the last verdict, the gradient nearby was not what the Hessian predicts.
    decided: Array  # The certificate has been sought.


class Course(NamedTuple):
    """What tells a minimum from a place that is only flat. The vectors are over the variables."""

    patience: Array  # the steps taken after the stopping test held
    first: Array  # the first unit
    size: Array  # |x| after its last stretch of growth
    value: Array  # the merit then
    gained: Array  # over that stretch
    flat: Array  # the variables behind a verdict of FLAT, or about to be
    hidden: Array  # Rounding is behind a verdict of STALLED.


class Phase:
    """Whose turn it is, in a problem that has both the boxed and the centred step."""

    STARTING, CENTRING, OVER = range(3)


class Ray(NamedTuple):
    """The changes that a whole centred step would make, and how much of it to take."""

    x: Array
    multipliers: Array
    slack: Array
    price: Array
    centring: Array  # μ
    slope: Array  # of the barrier function
    noise: Array  # its rounding error
    share: Array  # of the trial point
    longest: Array  # the share that keeps the slacks positive
    dual_share: Array  # the same for the prices
    firm: Array  # the rows that are surely active, once the end is near


class Centre(NamedTuple):
    """What the centred step carries. `centred/pairs.py` describes the slacks and prices."""

    phase: Array
    slack: Array
    price: Array
    multipliers: Array
    size: Array  # of each row at first
    ray: Ray
    origin: Array  # the first x
    first_merit: Array
    tolerated: Array  # the greatest violation that a step may bring
    stiffness: Array
    shift: Array  # δ
    last_shift: Array  # the last that was not zero
    damping: Array  # the least δ of the next step
    setbacks: Array
    lifts: Array  # how often μ was raised
    ripe: Array  # the steps in a row that were near the end
    guess: Array | None  # the multipliers of a warm start


class History(NamedTuple):
    """Row 0 is the start and row k the state after step k. Rows past the last step hold NaN.

    `radius` is the one that the next step will have, and `ratio` is the ρ that judged step k.
    The radius is measured in `unit`, which is shaped like x.
    """

    x: Array
    objective: Array
    violation: Array
    radius: Array
    ratio: Array
    accepted: Array
    unit: Array


class State(NamedTuple):
    """A part that a problem does not need is None, and costs nothing."""

    point: Point
    multipliers: Array  # y for c, eq, ineq and any bounds, in the user's units
    trial: Trial
    radius: Array
    units: Units
    steps: Array  # -1 until x0 is evaluated
    idle: Array  # steps since the last decrease beyond rounding
    setbacks: Array  # poor steps under a collapsed radius, since the last real gain
    gained: Array  # the decrease since then
    fell: Array  # the step of that gain
    status: Array
    stationarity: Array
    penalty: Penalty | None
    shy: Array | None  # (n,), variables on whose bound a function was not finite
    secant: Array | None  # (n, n), the quasi-Newton B
    history: History | None
    looks: Looks | None
    course: Course
    centre: Centre | None = None
