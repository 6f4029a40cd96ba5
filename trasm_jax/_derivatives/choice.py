"""Choose how a problem's derivatives are held: dense, sparse or as products."""

from collections.abc import Sequence
from typing import Any

from trasm_jax._inputs.memory import check_fits, fits, working_bytes
from trasm_jax._iteration.problem import Sizes
from trasm_jax._iteration.state import Options
from trasm_jax._tracing.reformulation import Reformulation

from .matrix_free import FewRows, ProductStorage
from .modes import Modes
from .sparse.request import Request
from .storage import DenseStorage, Storage

# From this many variables, Hessian-vector products are the default if the rows are few.
MANY_VARIABLES = 5000
FEW_ROWS = 0.1  # The rows are few if they number at most this fraction of the variables.


def storage_for(
    form: Reformulation,
    modes: Modes,
    options: Options,
    request: Request | None,
    constants: Sequence[Any],
    numbers: Sequence[Any],
) -> Storage:
    """The `Storage` for a problem.

    Products need reverse mode, without which the gradient alone would take n directions.
    """
    if options.products and not modes.reverse:
        raise ValueError(
            'hessian="products" needs jax.grad, which cannot pass through a lax.while_loop. Use '
            'lax.scan or jax.custom_vjp there, or hessian="exact".'
        )
    allowed, exact = modes.reverse and not options.as_published, not options.quasi_newton
    if request is not None:
        if not (exact or allowed):
            raise ValueError(
                "sparse needs second derivatives here, since the quasi-Newton matrix is dense. "
                "Use hessian='exact' with twice differentiable functions, or sparse=False."
            )
        wanted = exact and not options.products
        rows, whole = request.storage(form, modes, [*constants], [*numbers], wanted, allowed)
        return whole or ProductStorage(rows, modes if exact else None)
    sizes, itemsize = form.sizes, form.dtype.itemsize
    products = options.products or (allowed and _suits_products(sizes, itemsize, options))
    check_fits(sizes, working_bytes(sizes, itemsize, products))
    if products:
        return ProductStorage(FewRows(), modes if exact else None)
    return DenseStorage.suiting(form, modes, options.quasi_newton)


def _suits_products(sizes: Sizes, itemsize: int, options: Options) -> bool:
    """Whether products are the better default.

    A method that the user names keeps the matrix for as long as it fits in memory.
    """
    large = sizes.n >= MANY_VARIABLES and sizes.m <= FEW_ROWS * sizes.n
    return (large and options.method == "auto") or not fits(working_bytes(sizes, itemsize, False))
