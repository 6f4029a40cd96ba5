"""Which problems get the centred step, which is the interior-point method."""

from trasm_jax._kernels.dense import Dense

from ...problem import Point, Problem, Sizes
from ...state import Options
from ..sampling import draws

SPARSE_SIZE = 500  # A sparse problem is centred from this many variables and rows together.
DENSE_SIZE = 50  # A dense problem is centred from this many variables with this many slacks.
MANY_INEQUALITIES = 300  # A dense problem is also centred from this many inequalities.
TERMS_PER_VARIABLE = 4  # The boxed step does well with fewer l1 terms than this for each variable.
DENSE_SIZE_WITH_TERMS = 128  # With so few terms, this size takes the place of DENSE_SIZE.
MANY_FACTORS = 32  # So many factors seldom have the unique multipliers that the boxed step needs.


def is_large(sizes: Sizes, point: Point) -> bool:
    """Whether the problem is sparse or uses products, and has many variables and rows."""
    # The class `Sparse` is not named here, since importing it needs the `sparse` extra.
    return type(point.jacobian) is not Dense and sizes.n + sizes.m >= SPARSE_SIZE


def is_centred(problem: Problem, options: Options, blank: Point) -> bool:
    if options.method not in ("auto", "centred"):
        return False
    if problem.by_products or options.quasi_newton:
        return problem.by_products
    sizes = problem.sizes
    if options.method == "centred" or len(sizes.factors) >= MANY_FACTORS or is_large(sizes, blank):
        return True
    if not isinstance(blank.jacobian, Dense):
        return False
    slacks = sizes.terms + sizes.inequalities + sizes.n * (problem.bounds is not None)
    least = DENSE_SIZE_WITH_TERMS if 0 < sizes.terms < TERMS_PER_VARIABLE * sizes.n else DENSE_SIZE
    many = min(sizes.n, slacks) >= least or sizes.inequalities >= MANY_INEQUALITIES
    return many and not draws(sizes, blank.jacobian)
