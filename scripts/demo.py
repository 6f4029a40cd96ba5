"""Robust fits of real data beside least squares, and the paper's Rosenbrock problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from problems import DATA
from scipy.optimize import least_squares

import trasm_jax


def compare(title: str, model: Any, x: np.ndarray, y: np.ndarray, p0: list, row: int) -> None:
    spoiled = y.copy()
    spoiled[row] *= 10
    print(
        f"\n{title}\nThe outlier is a slipped decimal point: {y[row]:g} becomes {spoiled[row]:g}."
    )
    for label, values in (("as measured", y), ("with outlier", spoiled)):
        robust = trasm_jax.fit(model, x, values, p0, jit=False)
        squares = least_squares(lambda p, values=values: model(x, p) - values, p0)
        print(f"  {label:13} least squares {_row(squares.x)}")
        print(f"  {'':13} trasm_jax     {_row(robust.params)}   loss {robust.loss:.8g}")


def _row(params: Any) -> str:
    return "".join(f"{p:12.5f}" for p in params)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = np.loadtxt(DATA / "stackloss.csv", delimiter=",", skiprows=1)
    title = "Stack loss (Brownlee 1960): intercept, air flow, water temperature, acid"
    compare(title, lambda x, p: p[0] + x @ p[1:], table[:, :3], table[:, 3], [0, 0, 0, 0], 0)

    table = np.loadtxt(DATA / "puromycin.csv", str, delimiter=",", skiprows=1)
    conc, rate = table[table[:, 2] == "treated", :2].astype(float).T
    title = "Puromycin (Treloar 1974): a and b of rate = a * conc / (b + conc)"
    compare(title, lambda x, p: p[0] * x / (p[1] + x), conc, rate, [150, 0.2], 0)

    print("\nRosenbrock's problem from Li's paper: minimise |10(x2 - x1^2)| + |1 - x1|")
    paper = trasm_jax.solve(
        c=lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), x0=[-1.2, 1], jit=False
    )
    print(" ", paper)


if __name__ == "__main__":
    main()
