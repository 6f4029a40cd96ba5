"""The stage of the paper's own trust region, with the boxed step or the rule of its Fig. 6."""

from typing import Any

from jax import Array

from trasm_jax._kernels.backend import lax

from ..acceptance import penalty, trust_region
from ..history import record
from ..model import linearise
from ..problem import Point
from ..stage import HessianRequest, PointRequest, Stage, is_stepping
from ..state import State
from ..termination.cones import within_cones
from ..termination.optimality import check_optimality
from ..termination.verdict import decide
from . import correction, rules
from .centred import turns


class TrustRegionStep(Stage):
    """The mechanisms know whose turn it is by `State.centre`, so they are shown none here."""

    takes_steps = True

    def applies(self, state: State) -> bool:
        return True

    def is_due(self, state: State) -> Array:
        return is_stepping(state) & turns.has_handed_over(state)

    def trial_point(self, state: State) -> PointRequest:
        return PointRequest(state.trial.x, wanted=state.penalty is None or state.trial.pending)

    def accept_or_reject(self, state: State, new: Point) -> State:
        """No trial point is pending after the penalty has changed, or the start was moved."""
        problem, own = self.problem, state._replace(centre=None)

        def tried() -> State:
            after, ratio, accepted = trust_region.accept_or_reject(problem, own, new)
            return record(problem, self.options, own, after, ratio, accepted)

        if state.penalty is None:
            return tried()._replace(centre=state.centre)
        after = lax.cond(state.trial.pending | (state.steps < 0), tried, lambda: own)
        return after._replace(centre=state.centre)

    def linearise(self, state: State) -> tuple[Any, HessianRequest | None]:
        model = linearise(self.problem, state, normalise_terms=not self.options.as_published)
        estimate, request = rules.estimate(self.problem, self.options, state, model)
        return (model, estimate), request

    def propose(self, state: State, new: Point, linearised: Any, hessian: Any) -> State:
        problem, options, sizes = self.problem, self.options, self.problem.sizes
        (model, estimate), own = linearised, state._replace(centre=None)
        step = rules.find_step(problem, options, own, model, estimate, hessian)  # Step 2
        optimality = check_optimality(sizes, own, model, step, self.tol)
        optimality = within_cones(sizes, model, step, optimality)
        own = correction.propose(problem, options, own, model, step, optimality)  # Step 3
        own, infeasible = penalty.steer(sizes, own, model, step, optimality)
        own = decide(problem, own, model, step, optimality, infeasible)
        state = own._replace(centre=state.centre)
        has_budget = state.region.factorisations is not None
        return turns.after_boxed_turn(sizes, state) if has_budget else state
