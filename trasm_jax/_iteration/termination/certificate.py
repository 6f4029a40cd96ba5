"""At a stop on a remaining kink, certify a minimum or slide on, by gradient sampling.

There one gradient says nothing: the way down may be a narrow wedge along the kink. A minimum meets
Clarke's condition, that zero lies in the convex hull of the nearby gradients (Burke, Lewis and
Overton, "A robust gradient sampling algorithm for nonsmooth, nonconvex optimization"). `bundle.py`
finds r, the point of least norm in that hull.

The condition also holds on a concave kink and at a saddle. A solve that has stalled succeeds only
if the gradients are monotone, and the mean Hessian is positive along the kink.

Without a certificate, a line search follows along -r, or along Newton's step on r where the kink is
convex. After a few such rounds, if the penalty function has fallen, the trust region goes on.
"""

from typing import Any

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, inner, norm
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.products import diagonal

from ..model import Model, linearise
from ..problem import Point
from ..stage import HessianRequest, PointRequest, Stage
from ..state import State, Stop
from ..units import objective
from . import bundle as bundles
from . import sliding
from .bundle import LOOSER, MAX_SAMPLED_VARIABLES, Scales
from .evidence import Certificate, Slide
from .optimality import least_scale, rounding, with_feasibility
from .probes import nudged, probes_of, resumed

MAX_LINE_SEARCHES = 6  # The most rounds in a row, before the trust region goes on.
MAX_EVALUATIONS = 1000  # The most in one solve. On a curved kink, further rounds gain little.


class Task:
    """What the next pass does. A round takes these in order, and some for several passes."""

    CURVATURE, FIRST_BUNDLE, SAMPLE, MEAN_HESSIAN, VERDICT, LINE_SEARCH = range(6)


class GradientSampling(Stage):
    """Seek the certificate. Each pass takes one gradient or one Hessian."""

    def applies(self, state: State) -> bool:
        return state.probes is not None

    def is_due(self, state: State) -> Array:
        probes, flat, hidden = probes_of(state), state.plateau.flat.any(), state.plateau.hidden
        stalled = (state.stop == Stop.NO_PROGRESS) & (probes.on_kink | ~hidden)
        optimal = (state.stop == Stop.OPTIMAL) & probes.on_kink
        return (stalled | optimal) & (hidden | ~flat) & ~probes.decided

    def entered(self, state: State) -> State:
        x, none = state.point.x, xp.int32(0)
        mean = xp.zeros((len(x) * self._has_hessians,) * 2, x.dtype)
        task = xp.int32(Task.CURVATURE if self._has_hessians else Task.FIRST_BUNDLE)
        bundle = bundles.blank_bundle(self.problem, x)
        zero, no = xp.zeros((), x.dtype), xp.bool_(False)
        search = Slide(xp.zeros_like(x), zero, no)
        blank = Certificate(
            task, none, none, zero, zero, xp.full_like(x, xp.nan), bundle, mean, search
        )
        return state._replace(certificate=blank)

    def trial_point(self, state: State) -> PointRequest | None:
        if not self._has_samples:
            return None
        own = _own(state)
        samples, steps = own.task == Task.SAMPLE, own.task == Task.LINE_SEARCH
        sample = bundles.next_sample(self.problem, self._scaled(state), own.bundle)
        trial = self._clipped(state.point.x + own.search.step)
        return PointRequest(xp.where(samples, sample, trial), steps, samples | steps)

    def linearise(self, state: State) -> tuple[None, HessianRequest | None]:
        """Ask for the next Hessian, for the diagonal that sets the units or for the mean.

        The curvature beside the tip of a norm is huge, and fades with the distance. So the diagonal
        is also taken further off, and the mean leaves out x itself.
        """
        if not self._has_hessians:
            return None, None
        own, x, y = _own(state), state.point.x, state.multipliers[: self.problem.sizes.m]
        further = nudged(self.problem, x, self.tol**0.25 * state.units.x)
        offset = self._scaled(state).units.x * own.bundle.offsets[xp.maximum(own.sample, 1)]
        averages = own.task == Task.MEAN_HESSIAN
        x, y = choose(
            averages,
            (self._clipped(x + offset), own.bundle.multipliers[own.sample]),
            (xp.where(own.sample == 0, x, further), y),
        )
        wanted = averages | (own.task == Task.CURVATURE)
        return None, HessianRequest(x, y, xp.ones((), x.dtype), wanted)

    def propose(self, state: State, new: Point, linearised: Any, hessian: Any) -> State:
        problem, own, scaled = self.problem, _own(state), self._scaled(state)
        model = linearise(problem, scaled, normalise_terms=True)
        scales = self._scales(state, model)

        def first_bundle() -> State:
            bundle = bundles.first_bundle(problem, scaled, model, scales, self.tol)
            task = xp.int32(Task.SAMPLE if self._has_samples else Task.VERDICT)
            return state._replace(certificate=own._replace(task=task, bundle=bundle))

        def sample() -> State:
            over, bundle = bundles.with_sample(scaled, model, scales, own.bundle, new, self.tol)
            more = own._replace(bundle=bundle)
            return state._replace(certificate=choose(over, self._averaging(more, -1), more))

        def with_hessian() -> State:
            return state._replace(certificate=self._with_hessian(state, hessian))

        def verdict() -> State:
            return self._decided(state, model, scales)

        branches = {first_bundle: [Task.FIRST_BUNDLE], verdict: [Task.VERDICT]}
        if self._has_samples:
            branches[sample] = [Task.SAMPLE]
            branches[lambda: self._searched(state, model, scales, new)] = [Task.LINE_SEARCH]
        if self._has_hessians:
            branches[with_hessian] = [Task.CURVATURE, Task.MEAN_HESSIAN]
        matches = [(own.task == xp.array(tasks)).any() for tasks in branches.values()]
        return lax.switch(xp.stack(matches).argmax(), [*branches])

    @property
    def _has_samples(self) -> bool:
        return self.problem.sizes.n <= MAX_SAMPLED_VARIABLES

    @property
    def _has_hessians(self) -> bool:
        return self._has_samples and not self.options.quasi_newton

    def _clipped(self, x: Array) -> Array:
        return x if self.problem.bounds is None else xp.clip(x, *self.problem.bounds)

    def _objective_size(self, state: State) -> Array:
        size = xp.minimum(xp.abs(objective(self.problem.sizes, state.point)), state.units.slope)
        return xp.maximum(size, least_scale(state))

    def _shrinkage(self, state: State) -> Array:
        """The fraction of each unit over which curvature changes the objective by its own size."""
        own, size = _own(state), self._objective_size(state)
        steep = (own.curvature > size) & xp.isfinite(own.curvature) & (own.task != Task.CURVATURE)
        return xp.where(steep, xp.sqrt(size / own.curvature), 1)

    def _scaled(self, state: State) -> State:
        """The state with the units in which the bundle is measured."""
        return state._replace(units=state.units._replace(x=self._shrinkage(state) * state.units.x))

    def _scales(self, state: State, model: Model) -> Scales:
        size, slope = self._objective_size(state), state.units.slope * self._shrinkage(state)
        floor = xp.maximum(size, self.tol ** (1 - LOOSER) * slope)
        return Scales(self.tol * size + rounding(state, model), xp.minimum(floor, state.units.x))

    def _with_hessian(self, state: State, hessian: Any) -> Certificate:
        own, unit = _own(state), self._scaled(state).units.x
        matrix = lax.map(hessian.scaled(unit, unit).dot, xp.eye(len(unit), dtype=unit.dtype))
        measured = own._replace(
            task=xp.where(own.sample == 0, own.task, Task.FIRST_BUNDLE),
            sample=own.sample + 1,
            curvature=xp.fmin(own.curvature, xp.abs(diagonal(matrix))),
        )
        mean = own.mean_hessian + own.bundle.weights[own.sample] * matrix
        averaged = self._averaging(own._replace(mean_hessian=mean), own.sample)
        return choose(own.task == Task.CURVATURE, measured, averaged)

    def _averaging(self, own: Certificate, last: Array | int) -> Certificate:
        """The search moved on to the next sample with a weight in r, or else to the verdict."""
        size = len(own.bundle.offsets)
        left = (own.bundle.weights[:size] > 0) & (xp.arange(size) > last) & self._has_hessians
        task = xp.where(left.any(), xp.int32(Task.MEAN_HESSIAN), xp.int32(Task.VERDICT))
        return own._replace(task=task, sample=left.argmax().astype(task.dtype))

    def _decided(self, state: State, model: Model, scales: Scales) -> State:
        """The state with its certificate, or else at the beginning of a line search."""
        problem, own, scaled = self.problem, _own(state), self._scaled(state)
        bundle, probes = own.bundle, probes_of(state)
        step = -bundle.residual * divide(bundle.radius, norm(bundle.residual))
        is_minimum = is_newton = xp.bool_(False)
        if self._has_samples:
            is_minimum = bundles.jumps_upwards(model, scales, bundle) & state.feasible
        if self._has_hessians:
            newton = bundles.along_the_kink(model, scales, bundle, own.mean_hessian)
            is_minimum = is_newton = is_minimum & xp.isfinite(newton).all()
            step = xp.where(is_newton, newton / xp.maximum(norm(newton), 1), step)
        holds = is_minimum | (state.stop == Stop.OPTIMAL) & ~state.plateau.hidden
        holds = holds & (bundle.stationarity <= self.tol**LOOSER) & ~bundle.falls
        certain = state._replace(
            stationarity=bundle.stationarity,
            multipliers=bundles.mean_multipliers(problem, scaled, bundle),
        )
        value, slope = bundles.penalised(model, state.point)[0], inner(bundle.residual, step)
        own = own._replace(
            task=xp.int32(Task.LINE_SEARCH),
            first_merit=xp.where(own.rounds == 0, value, own.first_merit),
            merit=value,
            search=Slide(step * scaled.units.x, slope, xp.bool_(False)),
        )
        probes = probes._replace(
            evaluations=probes.evaluations + bundle.evaluations + self._has_hessians,
            decided=holds | (not self._has_samples),
            certified=holds,
        )
        return choose(holds, certain, state)._replace(probes=probes, certificate=own)

    def _searched(self, state: State, model: Model, scales: Scales, new: Point) -> State:
        """The state after one trial of the line search along the kink."""
        own, probes = _own(state), probes_of(state)
        search, moves, over = sliding.tried(state, model, scales, own.search, new)
        moved = state._replace(point=new, stop=xp.int32(Stop.NO_PROGRESS))
        moved = with_feasibility(self.problem.sizes, moved, self.tol, tight=True)
        probes = probes._replace(evaluations=probes.evaluations + 1)
        state = choose(moves, moved, state)
        searching = state._replace(probes=probes, certificate=own._replace(search=search))

        value, rounds = bundles.penalised(model, state.point)[0], own.rounds + 1
        may = probes.evaluations < MAX_EVALUATIONS
        again = may & (value < own.merit) & (rounds < MAX_LINE_SEARCHES)
        resumes = may & ~again & (value < own.first_merit - scales.negligible)
        ended = self.entered(choose(resumes, resumed(state, state.point.x), state))
        own = _own(ended)._replace(rounds=xp.where(again, rounds, 0), first_merit=own.first_merit)
        probes = probes._replace(decided=~(again | resumes))
        return choose(over, ended._replace(probes=probes, certificate=own), searching)


def _own(state: State) -> Certificate:
    assert state.certificate is not None
    return state.certificate
