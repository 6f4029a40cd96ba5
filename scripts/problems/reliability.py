"""The problems of the reliability benchmark, by set."""

import numpy as np

from . import Case, cutest, degenerate, fits

SETS = {
    "nlp": "nonlinear programs",
    "l1": "l1 problems",
    "squares": "NIST's sets by least squares",
    "absolute": "NIST's sets in the l1 norm",
    "degenerate": "problems with no minimum in reach, or one that looks so",
    "symmetric": "problems whose minima are not isolated",
}
SYMMETRIC = {
    "thomson(7)": lambda: degenerate.thomson(7),
    "thomson(20)": lambda: degenerate.thomson(20),
    "low_rank(6)": lambda: degenerate.low_rank(6),
}
DEGENERATE = degenerate.NOT_MINIMA | degenerate.MINIMA
RANDOM_STARTS, PERTURBED_STARTS = 8, 3


def catalogue() -> list[dict[str, str]]:
    names = dict(squares=fits.NIST, absolute=fits.NIST, degenerate=DEGENERATE, symmetric=SYMMETRIC)
    others = [{"name": name, "kind": kind} for kind, group in names.items() for name in group]
    return cutest.catalogue() + others


def load(entry: dict[str, str]) -> tuple[Case, list[np.ndarray]]:
    """A problem and its starts."""
    name, kind = entry["name"], entry["kind"]
    if kind in ("nlp", "l1"):
        case = cutest.load(**entry)
        seeds = range(1, 1 + PERTURBED_STARTS * (kind == "nlp"))
        return case, [case.x0, *(cutest.perturbed(case, seed) for seed in seeds)]
    if kind == "degenerate":
        functions, best = DEGENERATE[name]
        x0 = np.atleast_1d(functions["x0"])
        case = Case(name, x0, best=-np.inf if best is None else best)
        of_vector = {
            key: lambda x, function=function: function(x.reshape(np.shape(functions["x0"])))
            for key, function in functions.items()
            if key != "x0"
        }
        return Case(**vars(case) | of_vector), [x0]
    if kind == "symmetric":
        functions, n = SYMMETRIC[name]()
        starts = [np.random.default_rng(seed).normal(size=n) for seed in range(RANDOM_STARTS)]
        return Case(name, starts[0], **functions), starts
    data, squares = fits.NIST[name], kind == "squares"
    best = data["certified_rss" if squares else "best_l1"]
    case = fits.as_case(name, data, data["start1"], best, squares)
    return case, [data["start1"], data["start2"]]
