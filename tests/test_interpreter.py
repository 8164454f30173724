"""NumPy's run of a traced program against XLA's, and the choice between the two."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

from jaxsvi._backend import ONE_PROBLEM, compilation, entry_point, kernel
from jaxsvi._backend.interpreter import steps
from jaxsvi._backend.kernel_ops import largest
from tests.helpers import close, counting_compilations

RNG = np.random.default_rng(0)
ODD = np.array([0, -0.0, 1, -1, 0.5, -2.5, 7, 1e-30, 1e30, np.inf, -np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 2, -7, 9, 2**31 - 1, -(2**31)], np.int32)
BLOCK = RNG.normal(size=(3, 4, 5))
STRAY = np.array([[2, -9], [-1, 0], [7, 3]], np.int32)
MATRICES = np.stack([np.eye(3) + 0.4, RNG.normal(size=(3, 3)), np.diag([1.0, 0, 2])])


def of_floats(x):
    unary = (abs, lax.acos, lax.cbrt, lax.ceil, jnp.copy, lax.erfc, lax.exp, lax.expm1, lax.floor)
    unary += (lax.is_finite, lax.log, lax.log1p, lax.logistic, lax.neg, lax.rsqrt, lax.sign)
    unary += (lax.sqrt, lax.square, lax.stop_gradient, lax.tanh)
    a, b = jnp.meshgrid(x, x)
    binary = (lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.pow, lax.max, lax.min)
    binary += (lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge)
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return (
        [f(x) for f in unary] + [f(a, b) for f in binary],
        (x**2, x**3, x**-2, lax.cos(x[:7]), lax.sin(x[:7]), lax.clamp(a, a.T[::-1], b), bits),
        (x.astype(bool), x.astype("f4"), jax.grad(lambda x: jnp.sum(x * x))(x)),
        [f(y) for f in (jnp.argmax, jnp.argmin, jnp.max, jnp.min) for y in (x, x[:-1])],
        (lax.sort(x), jnp.argsort(x[::-1]), lax.sort((a, b), dimension=1, num_keys=2)),
    )


def of_integers(k):
    a, b = jnp.meshgrid(k, k)
    binary = (lax.add, lax.mul, lax.div, lax.rem, lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor)
    flags = a > b
    return (
        [f(a, b) for f in binary] + [~k, ~flags, flags ^ flags.T, k.astype("f8"), k**2],
        (flags.any(0), flags.all(1), flags.sum(), lax.cumsum(a, 1), lax.reduce_prod(k, [0])),
        (lax.select_n(abs(k % 3), k, -k, k + k), lax.select(flags, a, b)),
        lax.select(k[0] > 0, a, b),
    )


def rearranged(a):
    return (
        (a[1], a[::2, 1:, ::-1], a.T, a.reshape(6, 10), jnp.tile(a, (2, 1, 1)), a[:, :0]),
        (jnp.pad(a, 1), lax.pad(a, a[0, 0, 0], [(1, 0, 2), (0, 0, 0), (0, 3, 1)])),
        (jnp.concatenate([a, a], 1), jnp.stack([a, -a], 2), jnp.split(a, [1, 1, 3], 2)),
        (jnp.unstack(a, axis=1), jnp.broadcast_to(a[:, :1], (2, 3, 4, 5)), jnp.eye(3, 4)),
        (lax.optimization_barrier(a), a.sum(), a.sum((0, 2)), a[:0].sum(0), a.max((1, 2))),
        (jnp.einsum("bij,bik->kbj", a, a), jnp.einsum("ijk,ijk", a, a), a[0] @ a[0, 0]),
    )


def indexed(a, k):
    """With indices that are negative, repeated and out of range."""
    found = [
        (
            a.at[k].get(mode=mode),
            a.at[:, k[:, 0], k[:, 1]].get(mode=mode),
            a.at[k].add(a[0], mode=mode),
            a.at[1:, k[1:, 1]].set(2.0, mode=mode),
        )
        for mode in ("clip", "fill")
    ]

    def window(a, k):
        return lax.dynamic_slice(a, k, (2, 3)), lax.dynamic_update_slice(a, -a[:2, :2], k)

    own_rows = jax.vmap(lambda a, k: (a[k], a.at[k].add(1.0)))(a, k)
    return found, window(a[0], k[0]), window(a[0], k[2]), jax.vmap(window)(a, k), own_rows


def factorised(matrices):
    """The second is not positive definite, and the third is singular."""
    a, b = matrices[:2], matrices[:2, :2]
    sides = [
        lax.linalg.triangular_solve(a, right, left_side=left, lower=low, transpose_a=left != low)
        for left, right in ((True, b.mT), (False, b))
        for low in (True, False)
    ]
    roots = lax.linalg.cholesky(matrices, symmetrize_input=False)
    return roots, lax.linalg.lu(matrices), sides, jnp.linalg.solve(a[1], b[0, 0])


def with_control_flow(a, k):
    def halved(x):
        return lax.while_loop(lambda y: y.sum() > a[0, 0, 0] ** 2, lambda y: y / 2, x * x * 99)

    def step(total, row):
        return total + row * a[0], (total.sum(), row.T)

    @jax.custom_vjp
    def doubled(x):
        return 2 * x

    doubled.defvjp(lambda x: (2 * x, None), lambda _, change: (2 * change,))
    branches = [lambda: a[0], lambda: -a[1], lambda: a[2] ** 2]
    return (
        (halved(a), jax.vmap(halved)(a), [lax.switch(i, branches) for i in k[:, 0]]),
        (
            lax.scan(step, a[1], a),
            lax.scan(step, a[1], a, reverse=True),
            lax.scan(step, a[1], a[:0]),
        ),
        (jax.checkpoint(jnp.tanh)(a), jax.nn.relu(a), doubled(a), kernel(largest, a[0, 0])),
    )


def without_rules(a, k):
    key = jax.random.fold_in(jax.random.key(0), k[0, 0])
    huge = (a * 1e12).astype("i4")
    return jax.random.normal(key, (3,)), huge, a[0].at[k[0, 0]].apply(jnp.exp), jnp.cumsum(a, 1)


CASES = [
    (of_floats, ODD),
    (of_floats, ODD.astype("f4")),
    (of_integers, WHOLE),
    (rearranged, BLOCK),
    (indexed, BLOCK, STRAY),
    (factorised, MATRICES),
    (factorised, MATRICES.astype("f4")),
    (with_control_flow, BLOCK, STRAY),
    (without_rules, BLOCK, STRAY),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0].__name__)
def test_numpy_agrees_with_xla(case):
    function, *args = case
    with np.errstate(all="ignore"):
        found = steps.steps_of(jax.make_jaxpr(function)(*args))(steps.Meter(np.inf), *args)
    expected = jax.tree.leaves(jax.jit(function)(*args))
    for k, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        rounding = 50 * np.finfo(theirs.dtype).eps if theirs.dtype.kind == "f" else 0
        np.testing.assert_allclose(
            ours, theirs, rounding, rounding, strict=True, err_msg=f"Result {k}"
        )


def test_those_cases_reach_every_rule():
    def with_rules(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name in steps.CONTROL_FLOW or steps.in_numpy(equation):
                yield equation.primitive.name
            for inner in jaxprs_in_params(equation.params):
                yield from with_rules(inner)

    reached = {name for f, *args in CASES for name in with_rules(jax.make_jaxpr(f)(*args))}
    assert {*steps.RULES, *steps.CONTROL_FLOW} - reached == set()


def test_a_long_sum_rounds_no_more_than_a_short_one():
    column = np.full((4096, 2), 0.1, "f4")
    total = entry_point(tuning=ONE_PROBLEM)(lambda a: a.sum(axis=0))(column)
    np.testing.assert_allclose(total, 4096 * column[0], rtol=2 * np.finfo("f4").eps)


def repeated_halving():
    return entry_point(tuning=ONE_PROBLEM)(lambda x, k: lax.fori_loop(0, k, lambda _, x: x / 2, x))


def test_a_function_is_compiled_once_and_only_when_that_pays():
    halved, calls = repeated_halving(), []
    for _ in range(1000):
        with counting_compilations() as compiled:
            close(halved(np.full(3, 8.0), 3), 1, 0)
        calls.append(compiled.count("jit(<lambda>)"))
    assert sum(calls[:50]) == 0
    assert sum(calls[50:]) >= 1
    assert np.count_nonzero(calls) == 1


@pytest.mark.parametrize(("size", "steps"), [(3, 1000), (10**6, 2)])
def test_much_work_is_compiled_at_once(size, steps):
    with counting_compilations() as compiled:
        np.testing.assert_array_equal(repeated_halving()(np.ones(size), steps), 0.5**steps)
    assert compiled


def test_an_effect_happens_once():
    seen = []

    @entry_point(tuning=ONE_PROBLEM)
    def noted(x):
        jax.debug.callback(seen.append, x)
        return lax.fori_loop(0, 10**4, lambda _, x: x + 1, x)

    close(noted(np.zeros(())), 10**4)
    jax.effects_barrier()
    assert len(seen) == 1


def test_results_are_those_that_jit_gives():
    def function(x):
        return {"same": x, "weak": jnp.asarray(2.0), "key": jax.random.key(3), "none": None}

    given = np.ones(64)
    found, expected = entry_point(tuning=ONE_PROBLEM)(function)(given), jax.jit(function)(given)
    assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, expected)
    given[:] = 5
    close(found["same"], 1)
    other = jax.devices()[1]
    assert repeated_halving()(jax.device_put(given, other), 1).devices() == {other}
    with jax.default_device(other):
        assert repeated_halving()(given, 1).devices() == {other}
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        entry_point(tuning=ONE_PROBLEM)(lambda x: jnp.log(-x))(given)


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_collector_is_left_as_it_was(is_enabled):
    gc.enable() if is_enabled else gc.disable()
    try:
        with pytest.raises(TypeError):
            entry_point()(lambda x: x @ x)(np.ones((2, 3)))
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


def test_old_shapes_are_forgotten():
    constants = []

    @entry_point(tuning=ONE_PROBLEM)
    def shifted(x):
        constants.append(weakref.ref(shift := np.arange(1.0, len(x) + 1)))
        return lax.add(x, shift)

    for size in range(1, compilation._MOST_EXECUTABLES + 21):
        shifted(np.zeros(size))
    gc.collect()
    assert [one() is None for one in constants[19:21]] == [True, False]
