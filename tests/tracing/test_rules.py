"""Norms, eigenvalues, sorts and branches, as people write them."""

import json
from inspect import signature

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, close, run, slow, solve
from jax import lax
from jax.numpy.linalg import eigh, eigvalsh, norm, svdvals
from problems import cones

import trasm_jax
from trasm_jax import Sparsity, Status
from trasm_jax._program.prepare import prepare
from trasm_jax._tracing.kinks.rules import norms, recognise

CVXPY = json.loads((ROOT / "scripts/problems/data/cones.json").read_text())
TARGET = np.array([[3.0, 4], [0.3, -0.4], [-1.2, 1.6], [0.1, 0.2]])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
SPECTRUM = np.array([-2.0, -1.5, 2.5, 3])


def some(table, *quick):
    return [*quick, *slow(*(name for name in table if name not in quick))]


def form(f=None, x0=TARGET, **options):
    return prepare(f, x0=x0, **options)[0].form


def near(target, penalty):
    return lambda x, *args: ((x - target) ** 2).sum() / 2 + penalty(x, *args)


def shrunk(weight):
    """The minimum under a weight on each row's norm."""
    return TARGET * jnp.maximum(1 - weight / norm(TARGET, axis=1, keepdims=True), 0)


def with_spectrum(values):
    return TURN * values @ TURN.T


@pytest.mark.parametrize("name", some(cones.CASES, "group_lasso", "sdp", "gross_exposure"))
def test_the_gallery_has_cvxpys_values(name):
    if (
        name == "perron_completion"
        and "enable_eigvec_derivs" not in signature(lax.linalg.eig).parameters
    ):
        pytest.skip("This JAX has no second derivatives of eigvals.")
    for seed, best in enumerate(CVXPY[name]):
        case = cones.CASES[name](np.random.default_rng(seed)).arguments
        found = solve(**case)
        assert found.success and found.steps <= 150, seed
        assert case["f"](found.x, *case.get("args", ())) == pytest.approx(best, 1e-6), seed
        rows = [np.abs(leaf) for leaf in jax.tree.leaves(case.get("eq", lambda _: 0)(found.x))]
        assert max(map(np.max, [*rows, case.get("ineq", lambda _: 0)(found.x)])) < 1e-7


def in_a_scan(x):
    return lax.scan(lambda total, row: (total + norm(row), None), 0.0, x)[0]


NORMS = {
    "hypot": lambda x: jnp.hypot(*x.T).sum(),
    "keepdims": lambda x: norm(x.T[None], axis=(0, 1), keepdims=True).sum(),
    "power": lambda x: ((x[:, 0] ** 2 + x[:, 1] * x[:, 1]) ** 0.5).sum(),
    "product": lambda x: sum(jnp.sqrt(x[k] @ x[k]) for k in range(4)),
    "einsum": lambda x: jnp.sqrt(jnp.einsum("ij,ij->i", x, x)).sum(),
    "mean": lambda x: jnp.sqrt(2 * jnp.square(x).mean(1)).sum(),
    "weights": lambda x: jnp.sqrt((np.full(2, 4.0) * x**2).sum(1)).sum() / 2,
    "modulus": lambda x: jnp.abs(x[:, 0] + 1j * x[:, 1]).sum(),
    "complex norm": lambda x: norm(x[:, :1] + 1j * x[:, 1:], axis=1).sum(),
    "vmap": lambda x: jax.vmap(norm)(x).sum(),
    "scan": in_a_scan,
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", some(NORMS, "hypot", "weights"))
def test_every_spelling_of_a_norm(name):
    found = solve(near(TARGET, NORMS[name]), x0=np.ones((4, 2)))
    assert found.success and found.steps <= 20
    close(found.x, shrunk(1))


def weighted(x, weight):
    return weight * norm(x, axis=1).sum()


def test_a_weight_may_be_traced_zero_or_negative():
    for weight in (1.0, 0.0, -0.5, 1e3):
        found = solve(near(TARGET, weighted), x0=TARGET / 2, args=(weight,))
        assert found.success
        close(found.x, shrunk(weight))


@pytest.mark.thorough
def test_a_negative_weight_under_the_root_leaves_it_as_written():
    def f(x, signs):
        return jnp.sqrt((signs * x**2).sum()) + (x[0] - 4) ** 2 + 3 * (x[1] - 1) ** 2

    signs = np.array([1.0, -1])
    found = solve(f, x0=[3, 1], args=(signs,))
    assert found.success and found.steps < 20 and np.abs(jax.grad(f)(found.x, signs)).max() < 1e-7


@pytest.mark.parametrize("door", ["warm", *slow("grad", "vmap", "sparse", "pattern", "history")])
def test_every_way_in(door):
    def answer(weight, **options):
        return solve(near(TARGET, weighted), x0=0 * TARGET, args=(weight,), **options)

    if door == "grad":
        close(jax.jacrev(lambda w: answer(w).x)(1.0), jax.jacfwd(shrunk)(1.0), 1e-6)
    elif door == "vmap":
        weights = jnp.array([0.1, 1, 9])
        close(jax.jit(jax.vmap(answer))(weights).x, jax.vmap(shrunk)(weights))
    elif door == "warm":
        first = answer(1.0)
        assert answer(1.0, warm_start=first).steps <= 2
        close(answer(0.3, warm_start=first).x, shrunk(0.3))
    elif door == "history":
        found = answer(1.0, history=True, max_steps=3)
        values = [near(TARGET, weighted)(x, 1.0) for x in found.history.x]
        close((found.history.objective, found.objective), (values, values[-1]))
    else:
        pattern = Sparsity(hessian=np.kron(np.eye(4), np.ones((2, 2))))
        close(answer(1.0, sparse=door == "sparse" or pattern).x, shrunk(1), 1e-6)


def test_a_cone_with_its_minimum_at_the_tip_has_the_users_multipliers():
    limits = dict(eq=lambda x: x[3] - 2, ineq=lambda x: (norm(x[:2]) - x[2], x[3] - 9))
    found = solve(lambda x: 2 * x[2] + x[0] + x[3] ** 2, x0=np.ones(4), **limits)
    assert found.success
    close((found.x, found.multipliers.eq, found.multipliers.ineq), ([0, 0, 0, 2], -4, (2, 0)))


@pytest.mark.thorough
def test_norms_in_limits_that_are_idle_contradictory_or_open():
    def limits(x, budget):
        return weighted(x, 1) - budget, 2 - x[0, 0]

    loose, tight = (
        solve(near(TARGET, lambda *_: 0), x0=0 * TARGET, ineq=limits, args=(budget,))
        for budget in (100.0, 1.0)
    )
    close(loose.x, TARGET)
    assert loose.success and tight.status == Status.INFEASIBLE
    close(tight.violation, max(limits(tight.x, 1)))
    assert solve(lambda x: norm(x) - 2 * x[0], x0=np.ones(3)).status == Status.UNBOUNDED


def test_a_norm_that_is_smooth_at_the_answer_adds_nothing():
    tall = np.ones((10_000, 8))
    assert form(lambda x: norm(x) ** 2).lifted is None
    assert form(lambda x: norm(tall @ x.ravel() - 1)).lifted is None
    assert form(lambda x: jnp.sqrt(1 + (x**2).sum())).lifted is None
    assert form(lambda x: x.sum() - norm(x)).lifted is None
    assert (
        form(jnp.sum, eq=lambda x: norm(x) - 1, ineq=lambda x: norm(x, axis=1) - 1).lifted is None
    )


@pytest.mark.thorough
def test_a_kink_past_its_limit_is_named_with_the_reason():
    def f(x):
        return norm(jnp.tile(x - 1, 2)) + 0.1 * (x @ np.linspace(0, 1, 120))

    found = solve(f, x0=np.zeros(120), max_steps=150)
    assert not found.success and "more entries than x, `return norm(" in found.message
    assert form(lambda x: eigvalsh(x)[-1], np.eye(41)).remarks == (
        "of a matrix larger than order 40",
    )


def test_a_wrong_factored_form_gives_no_success(monkeypatch):
    """The wrong form has the right value at the best factors, and a lower one at others."""

    def wrong(r, factors):
        a, v = factors
        return (3 * a * a + (v * v).sum(-1)) / 4, r - a[..., None] * v

    monkeypatch.setitem(recognise.FORMS, "norm", norms.FORMS["norm"]._replace(form=wrong))
    close(solve(lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2 + 2 * norm(x), x0=[1, 1]).x, [2.4, 3.2])


CLIPPED = np.clip(SPECTRUM, -1, 1)
# Each with the spectrum of the matrix that is nearest to one of SPECTRUM.
SPECTRAL = {
    "last": (dict(f=lambda m: eigvalsh(m)[-1]), [-2, -1.5, 2.25, 2.25]),
    "max": (dict(f=lambda m: eigh(m)[0].max()), [-2, -1.5, 2.25, 2.25]),
    "min": (dict(f=lambda m: -eigvalsh(m).min()), [-1.25, -1.25, 2.5, 3]),
    "ptp": (dict(f=lambda m: jnp.ptp(eigvalsh(m))), [-1.25, -1.25, 2.25, 2.25]),
    "radius": (dict(f=lambda m: jnp.abs(eigvalsh(m)).max()), [-2, -1.5, 2.25, 2.25]),
    "spectral": (dict(f=lambda m: norm(m, 2)), [-2, -1.5, 2.25, 2.25]),
    "nuclear": (dict(f=lambda m: 2.2 * norm(m, "nuc")), [0, 0, 0.3, 0.8]),
    "first": (dict(ineq=lambda m: -eigvalsh(m)[0]), [0, 0, 2.5, 3]),
    "all": (dict(ineq=lambda m: (-1 - eigvalsh(m), 2 * eigvalsh(m) - 2)), CLIPPED),
    "bare": (dict(ineq=eigvalsh), [-2, -1.5, 0, 0]),
    "joined": (dict(ineq=lambda m: jnp.hstack([-1 - eigvalsh(m), eigvalsh(m) - 1])), CLIPPED),
    "singular": (dict(ineq=lambda m: svdvals(m) - 1), CLIPPED),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", some(SPECTRAL, "all", "nuclear"))
def test_every_spelling_of_an_eigenvalue(name):
    (parts, values), target = SPECTRAL[name], with_spectrum(SPECTRUM)
    f, ineq = near(target, parts.get("f", lambda _: 0)), parts.get("ineq", lambda _: ())
    x0 = np.eye(4)[np.triu_indices(4)] / 2
    found = solve(lambda v: f(cones.symmetric(v)), x0=x0, ineq=lambda v: ineq(cones.symmetric(v)))
    assert found.success
    close(cones.symmetric(found.x), with_spectrum(np.array(values)), 1e-6)
    assert [y.shape for y in jax.tree.leaves(found.multipliers.ineq)] == [
        row.shape for row in jax.tree.leaves(ineq(target))
    ]


def test_limits_that_differ_between_eigenvalues_stay_as_written():
    assert form(x0=np.eye(3), f=jnp.sum, ineq=lambda m: eigvalsh(m) - np.arange(3)).lifted is None


def test_a_function_without_a_second_derivative_names_the_cure():
    def f(x):
        return (jax.scipy.special.gammainc(x, 2.0) - 0.5) ** 2

    with pytest.raises(TypeError, match=r'igamma.*hessian="quasi-newton"'):
        solve(f, x0=1.0)
    assert f(solve(f, x0=1.0, hessian="quasi-newton").x) < 1e-14


def largest_twice(x):
    ordered = jnp.sort(x)
    top = ordered[-1]
    return 0.3 * (top + ordered[-2]) + 0.3 * jnp.exp(top - 2.5)


VALUES = np.array([3.0, 0.5, 2.8, 2.6, -1])
# Each with the point that is nearest to VALUES.
ORDERED = {
    "top_k": (dict(f=lambda x: lax.top_k(x, 2)[0].sum()), [32 / 15, 0.5, 32 / 15, 32 / 15, -1]),
    "slice": (dict(f=lambda x: -2 * jnp.sort(-x)[:2].mean()), [32 / 15, 0.5, 32 / 15, 32 / 15, -1]),
    "slope": (dict(f=lambda x: np.arange(5) / 2 @ jnp.sort(abs(x))), [1.3, 0.5, 1.3, 1.3, -0.5]),
    "median": (dict(f=lambda x: 3 * jnp.median(x)), [3, 0.05, 2.8, 0.05, -1]),
    "quantile": (dict(f=lambda x: 0.4 * jnp.quantile(x, 0.75)), [3, 0.5, 2.5, 2.5, -1]),
    "reused": (dict(f=largest_twice), [2.5, 0.5, 2.5, 2.5, -1]),
    "limit": (dict(ineq=lambda x: jnp.sort(x)[-2:].sum() - 4), [2, 0.5, 2, 2, -1]),
    "rows": (
        dict(ineq=lambda x: lax.top_k(jnp.stack([x, -x]), 2)[0].sum(1) - np.array([4, 9])),
        [2, 0.5, 2, 2, -1],
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", some(ORDERED, "median", "rows"))
def test_every_spelling_of_a_sort(name):
    parts, best = ORDERED[name]
    found = solve(near(VALUES, parts.get("f", lambda _: 0)), x0=VALUES, ineq=parts.get("ineq"))
    assert found.success and found.steps <= 20
    close(found.x, best)


def tariff(x, base):
    """A cost with two rates, which is continuous if `base` is 1."""
    return jnp.where(x <= 2, x / 2, base + 3 * (x - 2)).sum()


@pytest.mark.thorough
def test_a_where_is_lifted_only_while_it_is_continuous():
    found = solve(near(VALUES, tariff), x0=0 * VALUES, args=(1.0,))
    assert found.success and found.steps <= 10
    close(found.x, [2, 0, 2, 2, -1.5])
    target = np.array([9.0, 1])
    jumps = solve(near(target, tariff), x0=target, args=(2.0,))
    close((jumps.x, jumps.objective), ([6, 0.5], near(target, tariff)(np.array([6, 0.5]), 2.0)))
    assert form(lambda r: jnp.where(r > 0, r**2, -r).sum()).lifted is None


@pytest.mark.parametrize(
    ("size", "best", "multiplier"),
    [(2.4, [1, 0, 0.8, 0.6, 0], 2), (10.9, VALUES + 0.2 * np.sign(VALUES), -0.2)],
)
def test_a_kink_in_eq_holds_from_both_sides(size, best, multiplier):
    found = solve(
        near(VALUES, lambda *_: 0), x0=VALUES, eq=lambda x, size: abs(x).sum() - size, args=(size,)
    )
    assert found.success
    close((found.x, found.multipliers.eq), (best, multiplier))


@pytest.mark.slow
def test_the_rules_compile():
    for name in ("top_k_losses", "leaky_relu_loss", "top_eigenvalue", "robust_pca"):
        case = cones.CASES[name](np.random.default_rng(0)).arguments
        found = jax.jit(lambda x0, case=case: trasm_jax.solve(**case | {"x0": x0}))(case["x0"])
        assert found.success and case["f"](found.x) == pytest.approx(CVXPY[name][0], 1e-6)


@pytest.mark.slow
def test_float32():
    run(
        f"""
        import trasm_jax
        from problems import cones
        for name, values in {CVXPY}.items():
            case = cones.CASES[name](np.random.default_rng(0)).arguments
            found = trasm_jax.solve(**case, jit=False, max_steps=200)
            right = abs(found.objective / values[0] - 1) < 1e-3
            assert right and found.violation < 1e-3, (name, found)
        """,
        JAX_ENABLE_X64="0",
    )


OTHERS = {
    "eigenvalue": lambda x: eigvalsh(cones.symmetric(x[np.array([0, 1, 2])] * np.array([1, 0, 1])))[
        -1
    ],
    "sort": lambda x: lax.top_k(x, 2)[0].sum(),
    "where": lambda x: tariff(x, 1.0),
}


@pytest.mark.parametrize("name", slow(*OTHERS))
def test_the_other_rules_are_sparse_and_have_derivatives(name):
    def answer(weight, **options):
        f = near(VALUES, lambda x, weight: weight * OTHERS[name](x))
        return solve(f, x0=np.ones(5), args=(weight,), **options)

    sparse = answer(0.9, sparse=True)
    assert sparse.success
    close(sparse.x, answer(0.9).x, 1e-6)
    slope = (answer(0.901).x - answer(0.899).x) / 0.002
    close(jax.jacfwd(lambda weight: answer(weight).x)(0.9), slope, 1e-4)
