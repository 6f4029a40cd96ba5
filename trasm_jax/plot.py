"""Pictures of solves and fits. Each function draws on `ax`, or on a new axis, and returns it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._front.fitting.data.calling import pairs
from ._front.fitting.data.grouping import codes_among
from ._front.fitting.inference.summary import TITLES
from ._front.fitting.prediction import refuse_groups
from ._front.fitting.result import FitResult
from ._front.multistart import MultistartResult
from ._inputs.layout import Layout, flatten, table
from ._iteration.history import History
from ._program.solution import Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "trasm_jax.plot needs matplotlib. Install trasm_jax's `plot` extra: "
        'run pip install ".[plot]" in its folder, or pip install matplotlib.'
    ) from error

__all__ = ["basins", "convergence", "fit", "path", "residuals"]

_GRID = 300  # points along each side of a contour plot
_COLOURS = 9  # the most minima that get a colour of their own
_ANGLES = np.linspace(0, 2 * np.pi, 100)
_CIRCLE = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


def _axis(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _history(solution: Solution) -> History:
    if solution.history is None or np.ndim(solution.status):
        raise ValueError("This plot needs one Solution, from solve(..., history=True).")
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: int(solution.steps) + 1], solution.history)


def convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """The objective's distance from its last value, the violation and the radius, by step."""
    history, ax = _history(solution), _axis(ax)
    curves = {
        "|objective − last|": np.abs(history.objective - history.objective[-1]),
        "violation": history.violation,
        "radius": history.radius,
    }
    for label, values in curves.items():
        if np.any(values > 0):
            ax.semilogy(np.where(values > 0, values, np.nan), ".-", label=label)
    rejected = np.flatnonzero(~history.accepted)
    if len(rejected):
        ax.plot(rejected, history.radius[rejected], "kx", label="rejected")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("step")
    ax.legend()
    return ax


def path(
    solution: Solution,
    f: Callable | None = None,
    c: Callable | None = None,
    *,
    eq: Callable | None = None,
    ineq: Callable | None = None,
    args: Sequence[Any] = (),
    regions: bool | Sequence[int] = True,
    limits: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The iterates of a problem in two variables, over the contours of its objective.

    Kinks of `c` are dashed, and the edges of `eq` and `ineq` are solid. `regions` picks the steps
    whose trust region is drawn. For "li1994" that is the ellipse ‖[s; w]‖ = Δ of the paper's
    scaling D, and for the boxed step it is ‖s‖ = Δ in the variables' units. An interior-point step
    has none. `limits` is `((left, right), (bottom, top))`.
    """
    history, layout = _history(solution), Layout.of(solution.x)
    if layout.size != 2:
        raise ValueError(f"path draws problems in 2 variables, and this one has {layout.size}.")
    ax, points = _axis(ax), table(history.x)

    def values(x: jax.Array) -> list[jax.Array]:
        outputs = (fn and fn(layout.unflatten(x), *args) for fn in (f, c, eq, ineq))
        return [flatten(jax.tree.leaves(output), x.dtype) for output in outputs]

    if limits is None:
        margin = 0.25 * (np.ptp(points, axis=0) + 0.2 * np.ptp(points, axis=0).max() + 1e-12)
        limits = np.transpose([points.min(0) - margin, points.max(0) + margin])
    across, up = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))
    smooth, terms, *constraints = jax.vmap(jax.vmap(values))(jnp.stack([across, up], axis=-1))
    height = np.ma.masked_invalid(smooth.sum(-1) + jnp.abs(terms).sum(-1))
    levels = np.unique(np.quantile(height.compressed(), np.linspace(0, 1, 18)[1:-1] ** 2))
    ax.contour(across, up, height, levels, colors="0.8", linewidths=0.7)
    for rows, colour, style in ((terms, "C3", "--"), (np.concatenate(constraints, -1), "C2", "-")):
        for row in np.moveaxis(np.asarray(rows), -1, 0):
            if (row < 0).any() and (row > 0).any():
                ax.contour(across, up, row, [0], colors=colour, linestyles=style, linewidths=1)

    def all_rows(x: jax.Array) -> jax.Array:
        return jnp.concatenate(values(x)[1:])

    chosen = np.flatnonzero(history.accepted[:-1]) if regions is True else regions or ()
    is_scaled = solution._scaled_norm is None or solution._scaled_norm
    has_region = np.append(~np.isnan(history.ratio[1:]), True)
    for k in (k for k in chosen if has_region[k]):
        x, unit, outline = jnp.asarray(points[k]), table(history.unit)[k], _CIRCLE.T
        if is_scaled:
            outline = _ellipse(np.asarray(jax.jacrev(all_rows)(x)) * unit, np.asarray(all_rows(x)))
        ax.fill(*(points[k] + history.radius[k] * unit * outline).T, fc="#1f77b410", ec="#1f77b480")
    ax.plot(*points.T, "o-", color="C0", markersize=4)
    ax.plot(*points[-1], "*", color="C1", markersize=13)
    ax.set(xlim=tuple(limits[0]), ylim=tuple(limits[1]), xlabel="$x_1$", ylabel="$x_2$")
    return ax


def _ellipse(jacobian: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Points s with ‖s‖² + Σ (a·s)²/|c| = 1."""
    scaled = jacobian / np.sqrt(np.maximum(np.abs(rows), 1e-12, dtype=float))[:, None]
    triangle = np.linalg.qr(np.vstack([scaled, np.eye(2)]), mode="r")
    return np.linalg.solve(triangle, _CIRCLE).T


def fit(
    result: FitResult,
    ax: Axes | None = None,
    *,
    key: Any = 0,
    level: float | None = 0.95,
    groups: Any = None,
) -> Axes:
    """The data and the fitted curves of one predictor, each with its `band`.

    `level=None` leaves the bands out. `groups` is a label or a list of those to draw. A new axis is
    logarithmic if the predictor is spaced by decades.
    """
    data = result._regression.data
    if (along := _single_predictor(result)) is None or data.y.ndim > 1:
        raise ValueError("plot.fit draws fits with one predictor and one response.")
    ax = _axis_along(along, ax)
    for label, rows in _chosen_groups(result, groups):
        (points,) = ax.plot(along[rows], data.y[rows], ".", color="0.35")
        grid = _grid(along[rows])
        x = jax.tree.map(lambda v, grid=grid: grid.reshape(-1, *v.shape[1:]), data.x)
        curves = np.reshape(result.predict(x, label), (-1, len(grid)))
        bands = None if level is None else result.band(x, level, groups=label, key=key)
        for k, quantile in enumerate(result.quantile.flat):
            (line,) = ax.plot(grid, curves[k], label=_label(result, quantile, label))
            if label is not None:
                points.set_color(line.get_color())
            if bands is not None:
                lower, upper = np.reshape(bands, (2, *curves.shape))[:, k]
                ax.fill_between(grid, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.legend()
    return ax


def residuals(result: FitResult, ax: Axes | None = None, *, groups: Any = None) -> Axes:
    """y − model against the predictor, or against the fitted values if there are several."""
    y, along = result._regression.data.y, _single_predictor(result)
    ax = _axis(ax) if along is None else _axis_along(along, ax)
    for quantile, left in zip(
        result.quantile.flat, np.asarray(_real(result)).reshape(-1, *y.shape), strict=True
    ):
        across = y - left if along is None else np.repeat(along, y.size // len(y)).reshape(y.shape)
        for label, rows in _chosen_groups(result, groups):
            name = _label(result, quantile, label)
            ax.plot(across[rows].ravel(), left[rows].ravel(), ".", label=name)
    ax.axhline(0, color="0.35", linewidth=0.8)
    ax.set(xlabel="fitted value" if along is None else "x", ylabel="residual")
    ax.legend()
    return ax


def _chosen_groups(result: FitResult, groups: Any) -> list[tuple[Any, np.ndarray]]:
    """Each label that has rows, with those rows. A fit without groups has the label None."""
    codes, labels = result._regression.codes(), result.groups
    if labels is None:
        refuse_groups(groups)
        return [(None, codes == 0)]
    wanted = labels if groups is None else groups if np.ndim(groups) else [groups]
    chosen = np.intersect1d(codes_among(labels, wanted, len(wanted)), codes)
    return [(labels[k], codes == k) for k in chosen]


def _is_by_decades(along: np.ndarray) -> bool:
    """Whether most of the distinct values would crowd into the first tenth of a linear axis."""
    values = np.unique(along)
    return values[0] >= 0 and len(values) > 2 and np.median(values) < 0.1 * values[-1]


def _axis_along(along: np.ndarray, ax: Axes | None) -> Axes:
    if ax is None:
        ax = _axis(None)
        if _is_by_decades(along) and along.min() > 0:
            ax.set_xscale("log")
        elif _is_by_decades(along):  # A control has a dose of zero.
            ax.set_xscale("symlog", linthresh=along[along > 0].min())
    return ax


def _grid(along: np.ndarray) -> np.ndarray:
    """Points that are close together on a linear axis, and on a logarithmic one if need be."""
    grid = np.linspace(along.min(), along.max(), _GRID)
    if not _is_by_decades(along):
        return grid
    least = along[along > 0].min()
    first = least if along.min() > 0 else least / 10
    return np.union1d(grid, np.geomspace(first, along.max(), _GRID))


def _real(result: FitResult) -> Any:
    return pairs(result.residuals) if result._regression.calling.paired else result.residuals


def _single_predictor(result: FitResult) -> np.ndarray | None:
    x, y, _ = result._regression.data
    leaves = jax.tree.leaves(x)
    return leaves[0].ravel() if len(leaves) == 1 and leaves[0].size == len(y) else None


def _label(result: FitResult, quantile: float, group: Any) -> str:
    loss = result._regression.loss
    if group is not None:
        return f"{group}" + f", τ = {quantile:g}" * result.quantile.ndim
    return f"τ = {quantile:g}" if loss == "absolute" else TITLES[loss].lower()


def basins(
    result: MultistartResult, ax: Axes | None = None, *, variables: tuple[int, int] = (0, 1)
) -> Axes:
    """Two coordinates of the starts, coloured by the minimum that each reached."""
    starts, labels = table(result.starts), result.labels
    if starts.shape[1] <= max(variables):
        raise ValueError(f"basins cannot draw variables {variables}: x has {starts.shape[1]}.")
    ax, starts = _axis(ax), starts[:, variables]
    style: dict[str, Any] = {"s": min(40, 8e4 / len(starts)), "marker": "s", "linewidths": 0}
    palette = plt.get_cmap("Set3")(np.array([4, 5, 6, 3, 2, 0, 7, 9, 11]))
    for k, minimum in enumerate(result.minima[:_COLOURS]):
        ax.scatter(*starts[labels == k].T, color=palette[k], rasterized=True, **style)
        x = np.asarray(flatten(jax.tree.leaves(minimum.x), starts.dtype))[list(variables)]
        label = f"{minimum.objective:.4g} ({minimum.count})"
        ax.plot(*x, "*", color=palette[k], markersize=14, markeredgecolor="k", label=label)
    for rest, colour, label in ((labels >= _COLOURS, "0.7", "other"), (labels < 0, "k", "failed")):
        if rest.any():
            ax.scatter(*starts[rest].T, color=colour, label=f"{label} ({rest.sum()})", **style)
    ax.set(xlabel=f"$x_{{{variables[0] + 1}}}$", ylabel=f"$x_{{{variables[1] + 1}}}$")
    ax.legend(title="objective (starts)", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
