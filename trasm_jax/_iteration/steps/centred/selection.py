"""Which problems get the centred step."""

from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.sparse import Sparse
from trasm_jax._kernels.wide import Wide

from ...problem import Point, Problem, Sizes
from ...state import Options
from ..sampling import draws

SPARSE_SIZE = 500  # Variables and rows, from which a sparse problem is centred.
DENSE_SIZE = 50  # A dense one needs this many variables and this many slacks,
MANY_INEQUALITIES = 300  # or this many inequalities.
TERMS_PER_VARIABLE = (
    4  # With fewer l1 terms than this for each variable, the boxed step settles them well,
)
DENSE_SIZE_WITH_TERMS = 128  # and centring pays only from this size.
MANY_FACTORS = 32  # So many seldom have the unique multipliers that the boxed step needs.


def is_large(sizes: Sizes, point: Point) -> bool:
    return isinstance(point.jacobian, Sparse | Wide) and sizes.n + sizes.m >= SPARSE_SIZE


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
