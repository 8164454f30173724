from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy.optimize import nnls

import jaxsvi as svi
from jaxsvi._backend import map_in_chunks
from tests.helpers import close, counting_compilations, regression_data, slow, squares

SIGNED = svi.Problem(squares, svi.Orthant(3))
Xs, ys = map(np.stack, zip(*map(regression_data, range(7)), strict=True))


def test_fit_batch_is_vmap_of_fit():
    expected = jax.vmap(lambda data: svi.fit(SIGNED, data))((Xs, ys))
    for convert in (np.asarray, jnp.asarray):
        fits = svi.fit_batch(SIGNED, (convert(Xs), convert(ys)), chunk_size=3)
        close(tuple(jax.tree.leaves(fits)), tuple(jax.tree.leaves(expected)))
    assert len(svi.fit_batch(SIGNED, (Xs[:1], ys[:1])).x) == 1


@pytest.mark.parametrize("shared", ["nothing", slow("A"), slow("b")])
def test_a_long_vmap_of_fit_is_chunked_without_changing_it(shared):
    rng, count = np.random.default_rng(1), 521
    A, b = np.eye(2) + 0.3 * rng.random((count, 6, 2, 2)), rng.normal(size=(count, 6, 2))
    A, b = (a[:1].repeat(count, 0) if shared == name else a for a, name in ((A, "A"), (b, "b")))
    axes = (None if shared == "A" else 0, None if shared == "b" else 0)
    problem = svi.AffineProblem(svi.Reals(2))
    fits = jax.vmap(lambda A, b: svi.fit(problem, (A, b)), axes)(
        *(a if axis == 0 else a[0] for a, axis in zip((A, b), axes, strict=True))
    )
    inverse = np.linalg.inv(A.mean(axis=1))
    x = -np.einsum("rij,rj->ri", inverse, b.mean(axis=1))
    influence = np.einsum("rki,rni->rnk", inverse, np.einsum("rnij,rj->rni", A, x) + b)
    close((fits.x, fits.standard_error), (x, influence.std(axis=1, ddof=1) / 6**0.5))


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [2, 3])
def test_gradients_through_chunks(chunk_size):
    A, b = np.ones((7, 4, 1, 1)), np.random.default_rng(2).normal(size=(7, 4, 1))
    weights = np.arange(7.0)[:, None]

    def loss(b):
        fits = svi.fit_batch(svi.AffineProblem(svi.Reals(1)), (A, b), chunk_size=chunk_size)
        return jnp.sum(weights * fits.x)

    close(jax.grad(loss)(b), np.broadcast_to(-weights[:, None] / 4, b.shape))


def test_sharded_input_and_a_start_for_each_replicate():
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("mine",)), PartitionSpec("mine"))
    fits = svi.fit_batch(SIGNED, jax.device_put((Xs[:6], ys[:6]), sharding), start=np.ones((6, 3)))
    assert len(fits.x.devices()) == 2
    close(fits.x, [svi.fit(SIGNED, data).x for data in zip(Xs[:6], ys[:6], strict=True)])


@pytest.mark.slow
def test_a_sharded_batch_under_the_callers_own_vmap():
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("mine",)), PartitionSpec("mine"))
    data = (Xs[:6], ys[:6])

    def one(X, y):
        fit = svi.fit(SIGNED, (X, y))
        return fit.x, fit.confidence_interval().low, svi.solve(lambda x: (X @ x - y) @ X, fit.S).x

    x, low, solved = jax.jit(jax.vmap(one))(*jax.device_put(data, sharding))
    expected = [nnls(X, y)[0] for X, y in zip(*data, strict=True)]
    close(x, expected)
    close(solved, expected)
    close(low[4], svi.fit(SIGNED, (Xs[4], ys[4])).confidence_interval().low)
    fits, S = svi.fit_batch(SIGNED, data), svi.Polyhedron(-np.eye(3), np.zeros(3))
    close(fits.confidence_interval().low, low)
    close(S.project(fits.z), expected)


def test_methods_work_on_a_batch_with_a_failure():
    broken = ys.copy()
    broken[2, 4] = np.inf
    with pytest.warns(svi.FailureWarning, match="1 of 7 failed. NON_FINITE") as caught:
        fits = svi.fit_batch(SIGNED, (Xs, broken), chunk_size=3)
    assert len(caught) == 1
    assert fits.ok.tolist() == [k != 2 for k in range(7)]
    single, region = svi.fit(SIGNED, (Xs[3], ys[3])), fits.ellipsoid()
    low, high = fits.confidence_interval()
    close((low[3], high[3]), single.confidence_interval())
    close(region.statistic(np.ones(3))[3], single.ellipsoid().statistic(np.ones(3)))
    close(fits[3].x, single.x)
    assert fits.near_kink.shape == fits.regularity().shape == (7,)
    assert np.isnan([low[2], high[2], region.bounding_box().low[2]]).all()
    assert region.contains(fits.z).tolist() == fits.ok.tolist()
    assert "NON_FINITE in 1 replicates" in str(fits.summary())
    assert fits.to_frame().shape[0] == 21


def test_new_data_sets_and_problems_compile_nothing():
    def run(k):
        shift = np.full(3, 0.1 * k)
        problem = svi.Problem(lambda x, s: squares(x, s) + shift, svi.Box(-k, [k + 1, 2, 3]))
        fit = svi.fit(problem, (Xs[k], ys[k]))
        fit.confidence_interval(0.9 + k / 100), fit.confidence_interval(method="wald")

    jax.clear_caches()
    with counting_compilations() as first:
        run(0)
    with counting_compilations() as later:
        run(1)
        run(2)
    assert first
    assert not later


def test_a_changed_closure_is_never_stale():
    box = {"target": 1.0}

    def f(x):
        return x - box["target"]

    for target in (1.0, 2.0, np.array([3.0]), np.array([4.0]), jnp.asarray(5.0), jnp.asarray(6.0)):
        box["target"] = target
        close(svi.solve(f, svi.Reals(1)).x, target)


def test_threads():
    def run(k):
        return np.asarray(svi.fit(SIGNED, (Xs[k], ys[k])).standard_error)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(run, range(7))), list(map(run, range(7))))


def test_chunks_that_do_not_divide_a_batch_make_no_copy_of_it():
    def norms(rows):
        return map_in_chunks(lambda row: row @ row, rows, 16)

    rows = np.random.default_rng(0).normal(size=(1001, 500))
    compiled = jax.jit(norms).lower(rows).compile()
    close(compiled(rows), np.sum(rows**2, axis=1))
    assert compiled.memory_analysis().temp_size_in_bytes < rows.nbytes / 10
    close(jax.grad(lambda rows: norms(rows).sum())(rows), 2 * rows)


def test_an_empty_vmap_is_refused():
    for function in (
        lambda X, y: svi.fit(SIGNED, (X, y)),
        lambda X, y: svi.solve(abs, svi.Box(y, 9)),
    ):
        with pytest.raises(ValueError, match="at least one replicate"):
            jax.vmap(function)(Xs[:0], ys[:0])


def test_too_large_a_batch_is_refused():
    with pytest.raises(MemoryError, match=r"limit is .*coverage_study"):
        shapes = (
            jax.ShapeDtypeStruct((10**13, 5, 3), float),
            jax.ShapeDtypeStruct((10**13, 5), float),
        )
        jax.eval_shape(lambda data: svi.fit_batch(SIGNED, data), shapes)


def test_use_all_cores_explains_a_late_call():
    jax.devices()
    with pytest.raises(RuntimeError, match="before JAX computes"):
        svi.use_all_cores(5)


@pytest.mark.timeout(240, method="thread")  # A signal cannot interrupt XLA.
def test_factorisations_on_every_device_at_once_do_not_hang():
    data = np.random.default_rng(0).normal(size=(512, 80, 60))
    fits = svi.fit_batch(svi.Problem(lambda x, y: x - y, svi.Reals(60)), data, chunk_size=128)
    close(fits.x, data.mean(axis=1))


def test_a_nan_that_f_swallows_is_still_a_failure():
    problem = svi.Problem(lambda x, y: x - jnp.where(y > 0, 1.0, 0.0), svi.Reals(1))
    with pytest.warns(svi.FailureWarning, match="NON_FINITE"):
        fits = svi.fit_batch(problem, [[1, -1, 1, 1], [1, np.nan, -1, 1]])
    assert fits.ok.tolist() == [True, False]
