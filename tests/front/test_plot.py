import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close
from problems.paper import CASES

import trasm_jax
from trasm_jax import plot

CASE = CASES["rosenbrock_10"]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


@pytest.mark.thorough
def test_convergence_and_path(ax):
    solution = trasm_jax.solve(**CASE.arguments, history=True)
    count = int(solution.steps) + 1
    assert plot.path(solution, c=CASE.c, regions=[0, 1], ax=ax) is ax
    close(ax.lines[0].get_xydata(), solution.history.x[:count])
    assert len(ax.patches) == 2
    radius = next(line for line in plot.convergence(solution).lines if line.get_label() == "radius")
    close(radius.get_ydata(), solution.history.radius[:count])
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(trasm_jax.solve(**CASE.arguments, jit=False))


@pytest.mark.parametrize("method", ["boxed", "li1994", "centred"])
def test_path_draws_the_trust_region_of_the_step_rule(method, ax):
    solution = trasm_jax.solve(**CASE.arguments, method=method, history=True, jit=False)
    plot.path(solution, c=CASE.c, regions=[0], ax=ax)
    if method == "centred":
        assert not ax.patches
        return
    x, unit = np.asarray(solution.history.x[0]), np.asarray(solution.history.unit[0])
    steps = ax.patches[0].get_xy() - x
    squares = ((steps / unit) ** 2).sum(1)
    if method == "li1994":
        squares += ((steps @ jax.jacobian(CASE.c)(x).T) ** 2 / np.abs(CASE.c(x))).sum(1)
    close(squares, np.full(len(steps), solution.history.radius[0] ** 2))


@pytest.mark.slow
def test_a_fit_lies_inside_its_band(ax):
    x = np.linspace(0, 1, 21)
    result = trasm_jax.fit(lambda x, p: p * x, x, x + np.sin(50 * x) / 9, 0.0)
    assert plot.fit(result, ax) is ax
    grid, curve = ax.lines[1].get_data()
    close(curve, result.predict(grid))
    assert ax.collections[0].get_paths()[0].contains_point((grid[150], curve[150]))
    along, left = plot.residuals(result, ax.figure.add_subplot()).lines[0].get_data()
    close((along, left), (x, x + np.sin(50 * x) / 9 - result.params * x))


@pytest.mark.thorough
def test_basins_draw_every_start(ax):
    starts = np.random.default_rng(0).normal(size=(40, 2))
    assert plot.basins(trasm_jax.multistart(None, lambda x: x**2 - 1, starts), ax) is ax
    assert [len(ax.collections), sum(len(c.get_offsets()) for c in ax.collections)] == [4, 40]


@pytest.mark.slow
def test_each_group_is_drawn_smoothly_over_decades():
    def response(dose, top, ec50):
        return top * dose / (ec50 + dose)

    dose, groups = np.tile(np.r_[0, np.logspace(-4, 3, 8)], 2), np.repeat(["a", "b"], 9)
    y = response(dose, 1, np.repeat([1e-3, 1], 9)) + 0.01 * np.sin(np.arange(18))
    result = trasm_jax.fit(response, dose, y, [1, 0.01], loss="squares", groups=groups, jit=False)
    ax, between = plot.fit(result), np.logspace(-4, 3, 50)
    curves = {line.get_label(): line.get_data() for line in ax.lines}
    for label in "ab":
        close(np.interp(between, *curves[label]), result.predict(between, label), 1e-3)
    assert ax.get_xscale() == "symlog" and len(ax.collections) == 2
    assert [len(plot.residuals(result, groups=g).lines) for g in (None, "b")] == [3, 2]
    assert len(plot.fit(result, groups=["a"], level=None).lines) == 2
    plt.close("all")
