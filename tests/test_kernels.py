"""Each tuned kernel against NumPy or JAX, and against its plain version."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxsvi as svi
from jaxsvi._backend import (
    devices,
    kernels,
    normal_cdf,
    products,
    random_bits,
    scenario_kernels,
    unaligned,
    whole_loops,
)
from jaxsvi._linalg import factor
from tests.helpers import close

RNG = np.random.default_rng(0)
needs_kernels = pytest.mark.skipif(
    not whole_loops.has_kernels(), reason="there are no kernels here"
)


@pytest.fixture
def without_kernels(monkeypatch):
    """A switch to the plain code that untested releases of jaxlib run."""

    def switch():
        monkeypatch.setenv("JAXSVI_CPU_KERNELS", "0")
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@needs_kernels
def test_a_kernel_compiles_whole_whatever_its_arguments():
    def power(matrix, unused, count):
        return jax.lax.fori_loop(0, count, lambda _, v: matrix @ v, matrix[0])

    def with_constants(matrix):
        return kernels.kernel(power, matrix, jnp.zeros((2, 0)), 3) + kernels.kernel(
            power, matrix, matrix, 0
        )

    matrices = RNG.normal(size=(5, 40, 40))
    compiled = jax.jit(jax.vmap(with_constants)).lower(matrices).compile()
    close(compiled(matrices), [np.linalg.matrix_power(m, 3) @ m[0] + m[0] for m in matrices])
    entry_point = compiled.as_text().split("ENTRY")[1]
    assert "xla_cpu_small_call" in entry_point
    assert " while(" not in entry_point


def test_nested_vmaps_pair_the_right_replicates():
    a, b, c = RNG.normal(size=(3, 4, 5)), RNG.normal(size=(4, 5)), RNG.normal(size=(3, 5))

    def one(a, b, c):
        return kernels.kernel(lambda a, b, c: a * b + c, a, b, c)

    nested = jax.vmap(jax.vmap(one, (0, 0, None)), (0, None, 0))
    close(nested(a, b, c), a * b[None] + c[:, None])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("n", "q"), [(2, 1), (30, 2), (97, 3), (33, 16), (1000, 17), (5, 130)])
def test_passes_over_scenarios(n, q, dtype):
    A, b, x = (RNG.random(shape).astype(dtype) for shape in ((4, n, q, q), (4, n, q), (3, q)))
    positions = np.array([3, 0, 2], np.int32)

    def both(A, b, position, x):
        views = [kernels.BatchView(A, position), kernels.BatchView(b, position)]
        total = scenario_kernels.sum_of_scenarios(A[position], views[0])
        return total, scenario_kernels.affine_values(A[position], b[position], x, views)

    total, values = jax.jit(jax.vmap(both, (None, None, 0, 0)))(A, b, positions, x)
    A, b, rounding = A[positions].astype("f8"), b[positions], 8 * np.finfo(dtype).eps
    np.testing.assert_allclose(total, A.astype(np.longdouble).sum(axis=1), rtol=rounding)
    np.testing.assert_allclose(values, np.einsum("rnij,rj->rni", A, x) + b, rtol=rounding)


@pytest.mark.parametrize("size", [1, 2, products.TINY, products.TINY + 1])
def test_written_out_algebra(size):
    a, b = RNG.normal(size=(2, size, size))
    tall = RNG.normal(size=(20, size))
    definite, gap = tall.T @ tall, b[0]
    close(products.dot(jnp.asarray(a), jnp.asarray(b)), a @ b)
    close(products.gram(jnp.asarray(tall)), definite)
    close(products.diagonal(jnp.asarray(a)), np.diag(a))
    close(factor.cholesky_pivots(definite + a - a.T), np.diag(linalg.cholesky(definite)))
    assert not np.all(factor.cholesky_pivots(definite - 100 * np.eye(size)) > 0)

    def plain(matrix, gap):
        return gap @ jnp.linalg.solve(matrix, gap)

    point, change = (definite, gap), (a + a.T, a[0])
    close(jax.jvp(factor.squared_distance, point, change), jax.jvp(plain, point, change))


@needs_kernels
def test_fits_are_the_same_without_kernels(without_kernels, monkeypatch):
    example = svi.examples.ten_dimensional(2)
    rows = RNG.normal(size=(6, 10))
    S = svi.Polyhedron(rows, 0.01 * np.ones(6), A_eq=np.ones((1, 10)), b_eq=[0.1], lower=-0.05)

    def run():
        keys = jax.random.split(jax.random.key(0), 9)
        samples = jax.vmap(lambda key: example.sampler(key, 50))(keys)
        fits = [svi.fit_batch(svi.AffineProblem(S), samples) for S in (example.problem.S, S)]
        assert all(fit.ok.all() for fit in fits)
        return tuple(a for fit in fits for a in (fit.z, fit.standard_error, fit.steps))

    def run_and_count_kernels():
        marked = []
        mark = whole_loops._marked
        monkeypatch.setattr(whole_loops, "_marked", lambda *a: marked.append(1) or mark(*a))
        return run(), len(marked)

    tuned, count = run_and_count_kernels()
    assert count > 0
    without_kernels()
    plain, count = run_and_count_kernels()
    assert count == 0
    close(tuned, plain)


@pytest.mark.parametrize(("dtype", "least"), [(np.float64, -37), (np.float32, -12)])
def test_the_normal_law_keeps_its_relative_precision(dtype, least):
    t = np.append(np.linspace(least, 9, 2001), [0, 1e-31, -1e-31]).astype(dtype)
    found, slopes = jax.jvp(normal_cdf, (t,), (np.ones_like(t),))
    assert found.dtype == dtype
    for ours, law in ((found, stats.norm.cdf), (slopes, stats.norm.pdf)):
        error = np.abs(np.asarray(ours) / law(t.astype(float)) - 1)
        assert np.all(error < np.finfo(dtype).eps * (45 + 2 * t**2))  # Rounding t costs t².
    close(normal_cdf(jnp.array([-np.inf, np.inf], dtype)), [0, 1], 0)
    assert np.isnan(normal_cdf(jnp.array(np.nan, dtype)))


def test_vectorised_keys_draw_the_default_bits():
    def draws(key):
        first, second = jax.random.split(jax.random.fold_in(key, 7))
        bits = [jax.random.bits(first, (5, 9), f"uint{width}") for width in (8, 16, 32, 64)]
        return *bits, jax.random.bits(second), jax.random.permutation(second, 100)

    keys = jax.random.split(jax.random.key(2**40 + 1), 3)
    tuned = jax.jit(jax.vmap(lambda key: draws(random_bits.vectorised_key(key))))(keys)
    for ours, theirs in zip(tuned, jax.vmap(draws)(keys), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_other_kinds_of_key_are_left_alone():
    key = jax.random.key(0, impl="rbg")
    assert random_bits.vectorised_key(key) is key
    with jax.threefry_partitionable(False):
        assert random_bits.vectorised_key(jax.random.key(0)).dtype == jax.random.key(0).dtype


@pytest.mark.parametrize("order", "CF")
def test_large_numpy_arrays_reach_the_devices_unchanged(order):
    array = RNG.normal(size=2**21 + 1)[1:].reshape(2**7, -1, order=order)[:-1]
    assert devices.shareable(array).ctypes.data % 64 == 0
    rows = devices.rows_of_shares(len(array), 64)
    np.testing.assert_array_equal(devices.spread(array, 64), array[rows])


@pytest.mark.parametrize(("dtype", "count"), [("f8", 1), ("f8", 6), ("f4", 7), ("i1", 7)])
def test_unaligned_rows_are_read_in_place_from_any_address(monkeypatch, dtype, count):
    monkeypatch.setattr(unaligned, "_LEAST_BYTES", 0)
    memory, share = RNG.integers(100, size=400).astype(dtype), -(-count // 2)
    for start in range(64 // memory.itemsize):
        array = memory[start : start + 15 * count].reshape(count, 5, 3)
        placed = devices.spread_in_place(array, share)
        for device, first in enumerate([0, count - share]):
            own = jax.tree.map(lambda a, k=device: a.addressable_shards[k].data, placed)
            np.testing.assert_array_equal(own.rows(np.int32(0), share), array[first:][:share])
            address = own.lines.unsafe_buffer_pointer() + int(own.skipped[0]) * array.itemsize
            assert address == array[first].ctypes.data


def test_a_batch_read_in_place_gives_the_same_fits(monkeypatch):
    A, b = np.eye(2) + RNG.random((23, 9, 2, 2)), RNG.normal(size=(23, 9, 2))
    monkeypatch.setattr(unaligned, "_LEAST_BYTES", A.nbytes)  # So b is copied.
    fits = svi.fit_batch(svi.AffineProblem(svi.Reals(2)), (A, b), covariance="sample", chunk_size=5)
    x = np.linalg.solve(A.mean(axis=1), -b.mean(axis=1)[..., None])[..., 0]
    close(fits.x, x)
    close(fits.covariance, [np.cov(one.T) for one in np.einsum("rnij,rj->rni", A, x) + b])
