"""A problem over a pytree of sets gives the numbers of the same problem flattened."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsvi as svi

RETURNS = 0.02 + 0.1 * np.random.default_rng(0).normal(size=(60, 3))
SETS = {"w": svi.Simplex(3), "t": svi.Reals(1)}
PRODUCT = svi.Product(svi.Reals(1), svi.Simplex(3))  # JAX takes a dict's keys in order.


def loss(x, r):
    return 5 * (r @ x["w"] - x["t"][0]) ** 2 - r @ x["w"]


def as_tree(x):
    return {"t": x[..., :1], "w": x[..., 1:]}


def same(tree, vector):
    assert sorted(tree) == ["t", "w"]
    assert_allclose(np.concatenate([tree["t"], tree["w"]], axis=-1), vector, atol=1e-12)


TREE = svi.Problem.from_loss(loss, SETS)
FLAT = svi.Problem.from_loss(lambda x, r: loss(as_tree(x), r), PRODUCT)


def test_results_have_the_structure_and_names_of_the_tree():
    ours = svi.fit(TREE, RETURNS, start={"w": 1 / 3, "t": [0.1]})
    ours, flat = pickle.loads(pickle.dumps(ours)), svi.fit(FLAT, RETURNS)
    assert ours.names == ("t", "w[0]", "w[1]", "w[2]") == tuple(ours.to_frame().index)
    for name in ("x", "z", "standard_error"):
        same(getattr(ours, name), getattr(flat, name))
    same(ours.active.lower, flat.active.lower)
    for end, expected in zip(ours.confidence_interval(), flat.confidence_interval(), strict=True):
        same(end, expected)
    same(ours.p_value({"t": 0, "w": [0.2, 0.3, 0.5]}), flat.p_value([0, 0.2, 0.3, 0.5]))
    assert_allclose(ours.value, flat.value)


def test_targets_and_hypotheses():
    ours, flat = svi.fit(TREE, RETURNS), svi.fit(FLAT, RETURNS)
    gap = flat.confidence_interval(of=lambda x: x[1] - x[2])
    assert_allclose(ours.confidence_interval(of=lambda x: x["w"][0] - x["w"][1]), gap, atol=1e-12)
    assert_allclose(ours.confidence_interval(of="w[0] - w[1]"), gap, atol=1e-12)
    assert_allclose(
        ours.estimate(lambda x: {"both": [x["t"], 2 * x["w"]]})["both"][1], 2 * flat.x[1:]
    )
    assert_allclose(ours.estimate(lambda x, r: r @ x["w"]), flat.x[0], rtol=1e-9)
    capped = {"t": svi.Reals(1), "w": svi.Box(None, [0.1, 0.1, 1])}
    assert_allclose(ours.test(capped), flat.test("x[1] <= 0.1, x[2] <= 0.1, x[3] <= 1"), rtol=1e-9)


def test_batches_constraints_and_gradients():
    def limit(x, r):
        return 0.03 - r @ x["w"]

    ours = svi.Problem(jax.grad(loss), SETS, constraints={"return": limit})
    flat = svi.Problem(FLAT.F, PRODUCT, constraints=lambda x, r: limit(as_tree(x), r))
    batch = np.stack([RETURNS + 0.02, RETURNS[:, ::-1] + 0.03])
    fits = svi.fit_batch(ours, batch)
    same(fits.x, svi.fit_batch(flat, batch).x)
    assert_allclose(fits[1].x["w"], jax.jit(svi.fit)(ours, batch[1]).x["w"], atol=1e-12)
    gradient = jax.grad(lambda r: svi.fit(TREE, r).confidence_interval().high["t"][0])(RETURNS)
    expected = jax.grad(lambda r: svi.fit(FLAT, r).confidence_interval().high[0])(RETURNS)
    assert np.any(gradient != 0)
    assert_allclose(gradient, expected, atol=1e-12)


def test_a_modules_parameters_take_their_shapes_from_the_sets_or_the_start():
    rng = np.random.default_rng(1)
    X, Y = rng.normal(size=(40, 3)), rng.normal(size=(40, 2))
    layer = eqx.nn.Linear(3, 2, key=jax.random.key(0))
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(40)]), Y)[0].T
    for size, start in ((np.shape, None), (np.size, layer)):
        sets = jax.tree.map(lambda p, size=size: svi.Reals(size(p)), layer)
        problem = svi.Problem.from_loss(lambda f, row: jnp.sum((f(row[0]) - row[1]) ** 2), sets)
        fit = svi.fit(problem, (X, Y), start=start)
        assert isinstance(fit.x, eqx.nn.Linear) and fit.names[1::5] == ("weight[0,1]", "bias[0]")
        assert_allclose(fit.x.weight, expected[:, :3], atol=1e-10)


def test_solve_and_a_lone_matrix():
    def total(aim):
        found = svi.solve(lambda x: x - aim, svi.Box(0, np.eye(2) + 1, dim=(2, 2)))
        return found.x.sum(), found.x

    gradient, x = jax.grad(total, has_aux=True)(np.array([[1.5, 3], [-1, 0.5]]))
    assert x.tolist() == [[1.5, 1], [0, 0.5]] and gradient.tolist() == [[1, 0], [0, 1]]


def test_mistakes_name_their_cause():
    for call, error, message in (
        (lambda: svi.Problem(loss, {"w": 3}), TypeError, "or a pytree of them"),
        (
            lambda: svi.fit(TREE, RETURNS).test({"t": svi.Orthant(2), "w": svi.Reals(2)}),
            ValueError,
            "sizes",
        ),
        (lambda: svi.fit(TREE, RETURNS, start={"w": 0}), ValueError, r"`start` .* \['t', 'w'\]"),
        (lambda: svi.fit(TREE, RETURNS, start={"w": [1, 0], "t": 0}), ValueError, "at 'w'"),
        (
            lambda: svi.fit(svi.Problem(lambda x, r: r, SETS), RETURNS),
            ValueError,
            "F.x.` must have",
        ),
    ):
        with pytest.raises(error, match=message):
            call()
