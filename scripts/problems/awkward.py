"""Small problems of the kinds on which well-known solvers fail.

`best` is +inf for an infeasible problem and -inf for an unbounded one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import Case

_T, _Y = np.array([
    (0.6535895854646095, 0.20708234438674689), (0.11500694312440574, 0.7424695335824086),
    (0.9502828643490245, 0.3921541278088413), (0.4821914014279982, 0.18225651995238434),
    (0.8724745351820353, 0.74353941459214), (0.21233268092271995, 0.06958208096995455),
    (0.040709624769089126, 0.8853372043807507), (0.3971944613457058, 0.9526443992215418),
    (0.23313219734837998, 0.9311434346775108), (0.8417407242530616, 0.41543095304490785),
]).T  # fmt: skip


def _square(x: Array) -> Array:
    return x @ x


def _poles(x: Array) -> Array:
    u, v = x
    return jnp.array([1 / (u + 0.1) - v - 0.5, 1 / v**2 - u - 0.5, 1 - 4 / (u + v + 0.1)])


# Each case with its minimiser, or None where that is not unique. Integer starts are deliberate.
_TABLE = [
    (Case("infeasible_linear", [1, 2], _square, eq=lambda x: x.sum() - 1, ineq=lambda x: 2 - x[0],
          bounds=(0, None), best=np.inf), None),
    (Case("unbounded_line", [0.0], lambda x: x[0], best=-np.inf), None),
    (Case("start_at_saddle", [0.0, 0.0], lambda x: -x[0] ** 2, ineq=lambda x: x @ x - 1,
          best=-1), None),
    (Case("zero_constraint_gradient", [0.0, 0.0], _square,
          eq=lambda x: 1 + (x[0] / 3) ** 2 - (x[1] / 4) ** 2, best=16), None),
    (Case("more_equalities_than_variables", [1.0, 1.0],
          lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2,
          eq=lambda x: np.arange(6.0).reshape(3, 2) @ x - 1, best=4), [-1, 1]),
    (Case("fixed_variable", [0, 0], lambda x: x @ np.array([[0.4, 0.6], [0, 0.85]]) @ x - 5 * x[1],
          bounds=([0, -np.inf], [0, np.inf]), best=-125 / 17), [0, 50 / 17]),
    (Case("start_outside_bound", [10], lambda x: _square(x - 1), bounds=(None, 0), best=1), [0]),
    (Case("linear_on_bound", [1.0, 0.0], lambda x: -x[0], bounds=(-1, 1), best=-1), None),
    (Case("undefined_at_start", [0.0, 0.0], jnp.sum, ineq=_poles, bounds=(0, None),
          best=1.5449723905476245), [0.5848953813309408, 0.9600770092166838]),
    (Case("tiny_box", [1e-12], lambda x: 1e12 * x[0], bounds=(5e-13, 1.5e-12), best=0.5), [5e-13]),
    (Case("zero_value_at_start", [1.0, 1.0], lambda x: x @ x - 2, best=-2), [0, 0]),
    (Case("slope_fit", [0.5], c=lambda x: x[0] * _T - _Y,
          best=3.7198633407082564), [0.4935379043393086]),
]  # fmt: skip

CASES = {case.name: case for case, _ in _TABLE}
MINIMISERS = {case.name: x for case, x in _TABLE}
