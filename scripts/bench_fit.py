"""`fit` beside SciPy's `curve_fit` and lmfit, from the same starts and with default options.

The peers minimise squares, with their own finite differences of the model, which is jitted. An
answer is right if its loss, computed here, is within a millionth of the best known.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
from jax.experimental.ode import odeint
from measure import in_turns, isolated, peak_gib, timed
from problems import fits
from scipy.optimize import curve_fit

import trasm_jax

AGREEMENT = 1e-6
ROUNDING = 100 * np.finfo(float).eps
SETS = {"NIST": fits.NIST, "questions": fits.HARD_DATA}

Answer = tuple[Any, bool]  # the parameters, and whether success is claimed


def _ours(entry: dict[str, Any], p0: np.ndarray, **options: Any) -> Answer:
    result = trasm_jax.fit(entry["model"], entry["x"], entry["y"], p0, **options)
    return np.asarray(result.params), bool(result.success) and not result.undetermined


def _curve_fit(entry: dict[str, Any], p0: np.ndarray) -> Answer:
    def model(x: np.ndarray, *p: float) -> np.ndarray:
        return np.asarray(entry["jitted"](x, np.array(p)))

    found, covariance = curve_fit(model, entry["x"], entry["y"], p0)
    return found, bool(np.isfinite(covariance).all())


def _lmfit(entry: dict[str, Any], p0: np.ndarray) -> Answer:
    def residuals(params: Any) -> np.ndarray:
        p = np.array([*params.valuesdict().values()])
        return np.asarray(entry["jitted"](entry["x"], p)) - entry["y"]

    result: Any = lmfit.minimize(
        residuals, lmfit.create_params(**{f"p{k}": v for k, v in enumerate(p0)})
    )
    return np.array([*result.params.valuesdict().values()]), result.success and result.errorbars


# Each has its power of the residuals.
FITTERS: dict[str, tuple[int, Callable]] = {
    "fit, squares": (2, lambda entry, p0, **more: _ours(entry, p0, loss="squares", **more)),
    "curve_fit": (2, lambda entry, p0, **_: _curve_fit(entry, p0)),
    "lmfit": (2, lambda entry, p0, **_: _lmfit(entry, p0)),
    "fit, absolute": (1, _ours),
}


def runs(kind: str, name: str) -> Iterator[dict[str, Any]]:
    warnings.simplefilter("ignore")
    entry = SETS[kind][name] | {"jitted": jax.jit(SETS[kind][name]["model"])}
    starts = [("questions", entry.get("p0"), {})]
    if kind == "NIST":
        starts = [("NIST's starts", entry[key], {}) for key in ("start1", "start2")]
        starts += [("all ones", np.ones_like(entry["start1"]), {"search": True})]
    for group, p0, options in starts:
        rows = []
        for fitter, (power, run) in FITTERS.items():

            def attempt(run: Callable = run, p0: Any = p0, options: Any = options) -> Answer:
                try:
                    return run(entry, p0, **options)
                except (RuntimeError, ValueError):  # The peers raise when they fail.
                    return p0, False

            attempt()
            (p, claimed), time = timed(attempt)
            loss = float((np.abs(entry["model"](entry["x"], p) - entry["y"]) ** power).sum())
            row = {"group": group, "name": name, "fitter": fitter, "power": power, "loss": loss}
            rows.append(row | {"claimed": bool(claimed), "time": time, "rows": len(entry["y"])})
        known = {1: entry.get("best_l1", entry.get("best")), 2: entry.get("certified_rss")}
        known[2] = known[2] or np.nanmin([row["loss"] for row in rows if row["power"] == 2])
        for row in rows:
            noise = ((ROUNDING * np.abs(entry["y"])) ** row["power"]).sum()
            best = known[row["power"]]
            yield row | {"right": row["loss"] <= best * (1 + AGREEMENT) + noise, "best": best}


def growing_equation(search: bool | str) -> Iterator[tuple[float, float, float]]:
    """The loss, and the first and a warm time, for y'' = a·y + b·y' with no start."""
    t, start, rates = np.linspace(0, 10, 100), np.array([0.0005, 0.2]), np.roots([1, -0.1, -2])
    y = np.exp(np.outer(t, rates)) @ np.linalg.solve([[1, 1], rates], start)
    y = y + 0.1 * np.random.default_rng(0).normal(size=len(t))

    def model(t: Any, a: Any, b: Any) -> Any:
        return odeint(lambda q, _: jnp.array([q[1], a * q[0] + b * q[1]]), start, t)[:, 0]

    def loss() -> Any:
        return trasm_jax.fit(model, t, y, loss="squares", search=search).loss

    (value, first), (_, warm) = timed(loss), timed(loss)
    yield float(value), first, warm


def report_equation() -> None:
    (alone,), (searched,) = (isolated(growing_equation, search) for search in (False, "auto"))
    print(f"\nAn equation by odeint: loss {searched[0]:.4f}, and {alone[0]:.4f} without the search")
    for call, without, own in zip(("first", "warm"), alone[1:], searched[1:], strict=True):
        print(f"  {call:5} {own:.2f} s, {own / without:.1f} times the {without:.2f} s without")


def many_groups(count: int = 1000) -> Iterator[tuple[float, ...]]:
    """Dose-response curves of 24 points. `curve_fit` has the model in NumPy, which is quicker."""

    def hill(dose: Any, bottom: Any, top: Any, ec50: Any, slope: Any) -> Any:
        return bottom + (top - bottom) / (1 + (ec50 / dose) ** slope)

    rng, p0 = np.random.default_rng(0), [0, 100, 1, 1]
    doses = np.tile(np.geomspace(0.01, 100, 12), (count, 2))
    truth = rng.uniform([0, 80, 0.3, 0.8], [10, 120, 3, 2], (count, 4))
    y = hill(doses, *truth.T[..., None]) + 3 * rng.normal(size=doses.shape)
    labels = np.repeat([f"well {k:04}" for k in range(count)], 24)

    def ours() -> np.ndarray:
        result = trasm_jax.fit(hill, doses.ravel(), y.ravel(), p0, loss="squares", groups=labels)
        return np.transpose([*result.params.values()])

    def theirs() -> np.ndarray:
        return np.array([curve_fit(hill, *rows, p0)[0] for rows in zip(doses, y, strict=True)])

    warnings.simplefilter("ignore")
    (found, first), peers = timed(ours), theirs()
    own, other = (((hill(doses, *p.T[..., None]) - y) ** 2).sum(axis=1) for p in (found, peers))
    yield np.sum(own <= other * (1 + AGREEMENT)), first, *in_turns([ours, theirs]), peak_gib()


def report_groups() -> None:
    ((right, first, warm, loop, peak),) = isolated(many_groups)
    print(f"\n1000 groups: {right} as low as curve_fit's, first call {first:.0f} s, {peak:.1f} GiB")
    print(f"  warm {1e3 * warm:.0f} ms, {loop / warm:.1f} times as fast as its {1e3 * loop:.0f} ms")


def report(results: list[dict[str, Any]]) -> None:
    for group in dict.fromkeys(row["group"] for row in results):
        print(f"\nFrom {group}")
        for fitter in FITTERS:
            own = [row for row in results if (row["group"], row["fitter"]) == (group, fitter)]
            wrong, times = [row for row in own if not row["right"]], [row["time"] for row in own]
            print(
                f"  {fitter:14} {len(own) - len(wrong)} of {len(own)} right, "
                f"{sum(row['claimed'] for row in wrong)} wrong without a warning, "
                f"median {1e3 * np.median(times):.1f} ms, longest {1e3 * max(times):.0f} ms "
                f"({own[np.argmax(times)]['name']})"
            )
            if fitter.startswith("fit") and wrong:
                print("    wrong:", *(f"{r['name']} ({r['loss'] / r['best']:.7g})" for r in wrong))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="problems to run, odeint or groups; all by default"
    )
    names = parser.parse_args().names
    chosen = [(kind, n) for kind, group in SETS.items() for n in group if n in names or not names]
    report([row for entry in chosen for row in isolated(runs, *entry)])
    if "odeint" in names or not names:
        report_equation()
    if "groups" in names or not names:
        report_groups()


if __name__ == "__main__":
    main()
