"""The large models, their sizes in the benchmarks, and which problems were tuned on.

A problem counts as tuned on once it has guided a constant or a rule of the solver. That holds for
every problem in this package, except for those in `NOT_TUNED_ON`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from . import Case
from .dense_hessian import imaging, physics, statistics
from .sparse import biology, chemistry, economics, energy, estimation, mechanics, trajectories
from .sparse.algebra import Algebra

# A model that guides a change leaves this set, and a new one takes its place.
NOT_TUNED_ON = frozenset({
    "fin", "hammock", "insulin", "lander", "polymer", "qubit", "ratings", "stores",
    "experiment", "hologram", "radiotherapy", "seismic", "survey", "weather",
})  # fmt: skip


class Model(NamedTuple):
    build: Callable[[int, Algebra], Case]
    size: int  # The size at which the benchmarks run the model.
    best: float | None = None  # IPOPT's value at that size.


# The sparse models that are timed one by one in the manual.
REFERENCE = {
    "opf118": Model(energy.power_flow, 118, 97213.607),
    "opf300": Model(energy.power_flow, 300, 565219.97),
    "opf300flows": Model(partial(energy.power_flow, flows=True), 300, 565219.97),
    "steering": Model(trajectories.steering, 800, 0.5545713),
    "catmix": Model(chemistry.catmix, 200, -0.0480551),
    "gasoil": Model(chemistry.gasoil, 200, 0.0052365959),
    "elliptic": Model(mechanics.elliptic, 70, 0.1102617),
    "column": Model(chemistry.column, 100, 55.112325),
}
SPARSE = REFERENCE | {
    "control": Model(trajectories.control, 10_000),
    "rocket": Model(trajectories.rocket, 1000),
    "robot": Model(trajectories.robot, 1000),
    "racing": Model(trajectories.racing, 2000),
    "orbit": Model(trajectories.orbit, 1000),
    "crane": Model(trajectories.crane, 1000),
    "convoy": Model(trajectories.convoy, 250),
    "lander": Model(trajectories.lander, 400),
    "qubit": Model(trajectories.qubit, 600),
    "battery": Model(energy.battery, 8760),
    "reservoirs": Model(energy.reservoirs, 1000),
    "building": Model(energy.building, 1344),
    "pipeline": Model(energy.pipeline, 1500),
    "circuit": Model(energy.circuit, 2047),
    "radio": Model(energy.radio, 50),
    "fermenter": Model(chemistry.fermenter, 800),
    "polymer": Model(chemistry.polymer, 2000),
    "epidemic": Model(biology.epidemic, 1500),
    "fishery": Model(biology.fishery, 2000),
    "infusion": Model(biology.infusion, 1000),
    "insulin": Model(biology.insulin, 1440),
    "growth": Model(economics.growth, 2000),
    "climate": Model(economics.climate, 1200),
    "traffic": Model(economics.traffic, 35),
    "stores": Model(economics.stores, 520),
    "obstacle": Model(mechanics.obstacle, 10_000),
    "chain": Model(mechanics.chain, 5000),
    "cam": Model(mechanics.cam, 1000),
    "bearing": Model(mechanics.bearing, 10_000),
    "film": Model(mechanics.film, 70),
    "beam": Model(mechanics.beam, 1000),
    "road": Model(mechanics.road, 2500),
    "hammock": Model(mechanics.hammock, 30),
    "fin": Model(mechanics.fin, 1000),
    "smoother": Model(estimation.smoother, 10_000),
    "blurred_times": Model(estimation.blurred_times, 10_000),
    "trend": Model(estimation.trend, 5000),
    "picture": Model(estimation.picture, 10_000),
    "sensors": Model(estimation.sensors, 50),
    "photons": Model(estimation.photons, 60),
    "odometry": Model(estimation.odometry, 1500),
    "aquifer": Model(estimation.aquifer, 40),
    "volatility": Model(estimation.volatility, 4000),
    "ratings": Model(estimation.ratings, 600),
    "overloaded": Model(partial(energy.power_flow, demand=2), 300),
}
INFEASIBLE = ("overloaded", "radio")

DENSE_HESSIAN = {
    build.__name__: build
    for build in (
        statistics.factor_portfolio,
        physics.condensate,
        imaging.deblurring,
        physics.heating,
        statistics.fair_classifier,
        imaging.compressed_sensing,
        imaging.sharp_edges,
        physics.heat_sink,
        physics.radiotherapy,
        statistics.experiment,
        physics.weather,
        imaging.hologram,
        statistics.survey,
        imaging.seismic,
    )
}

# IPOPT's values at other sizes. `smoother` has several local minima within 1e-4 of each other.
_SIZES = (100, 400, 1000, 10_000)
_VALUES = {
    "control": (3.5720586259525313, 3.2658428187361426, 3.2107363540536373, 3.178514656496509),
    "smoother": (12.786380371657208, 50.74635653071177, 157.63742161673807, 1501.4231687871304),
    "obstacle": (1.137939040449332, 1.141019856877976, 1.141621398444038, 1.1419933044153967),
    "blurred_times": (5.030314240402452, 13.850593201287612, 38.874561734099, 403.470381344723),
}


def sparse_case(name: str, size: int | None = None) -> Case:
    """A sparse model in JAX, with IPOPT's value as `best` where that is known."""
    model = SPARSE[name]
    size = size or model.size
    known = {model.size: model.best} | dict(zip(_SIZES, _VALUES.get(name, ()), strict=False))
    return replace(model.build(size, Algebra()), best=known.get(size) or -np.inf)
