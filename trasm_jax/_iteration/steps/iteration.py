"""The stage of the paper's own trust region, with the boxed step or the rule of its Fig. 6."""

from typing import Any

from jax import Array

from trasm_jax._kernels.branching import or_else

from ..acceptance import steering, trust_region
from ..acceptance.retreat import retreated
from ..model import linearise
from ..problem import Point
from ..recording import record
from ..stage import HessianRequest, PointRequest, Stage, is_stepping
from ..state import State
from ..termination.cones import within_cones
from ..termination.divergence import is_unbounded
from ..termination.optimality import check_optimality, with_feasibility
from ..termination.probes import with_probes_due
from ..termination.stop import with_stop
from . import correction, rules
from .centred import turns


class TrustRegionStep(Stage):
    takes_steps = True

    def applies(self, state: State) -> bool:
        return True

    def is_due(self, state: State) -> Array:
        return is_stepping(state) & turns.has_handed_over(state)

    def trial_point(self, state: State) -> PointRequest:
        return PointRequest(state.trial.x, wanted=state.penalty is None or state.trial.pending)

    def accept_or_reject(self, state: State, new: Point) -> State:
        """Judge the trial point by ρ.

        No point is pending after the penalty has changed, or after the start was moved.
        """

        def tried() -> State:
            after, ratio, accepted = trust_region.accept_or_reject(self.problem, state, new)
            return record(self.problem, self.options, state, after, accepted, ratio)

        return or_else(
            state.penalty is None or state.trial.pending | (state.steps < 0), tried, state
        )

    def linearise(self, state: State) -> tuple[Any, HessianRequest | None]:
        model = linearise(self.problem, state, normalise_terms=not self.options.as_published)
        estimate, request = rules.estimate(self.problem, self.options, state, model)
        return (model, estimate), request

    def propose(self, state: State, new: Point, linearised: Any, hessian: Any) -> State:
        problem, options, sizes = self.problem, self.options, self.problem.sizes
        model, estimate = linearised
        step = rules.find_step(problem, options, state, model, estimate, hessian)  # Step 2
        state = with_feasibility(sizes, state, self.tol, tight=True)
        optimality = check_optimality(sizes, state, model, step, self.tol)
        optimality = within_cones(sizes, model, step, optimality)
        state = correction.propose(problem, options, state, model, step, optimality)  # Step 3
        state, least_violation = steering.steer(sizes, state, model, step, optimality)
        unbounded = is_unbounded(sizes, state, model, step, optimality.diverged, self.tol)
        state = with_stop(problem, state, model, step, optimality, least_violation, unbounded)
        state = retreated(sizes, state, optimality.restoring)
        state = with_probes_due(problem, state, step, optimality, at_start=state.steps == 0)
        return turns.after_boxed_turn(problem, state, step)
