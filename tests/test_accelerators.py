"""The program for accelerators: its shape when lowered for CUDA, and its results on a CPU."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi._backend import branches, chunks, cond_each
from jaxsvi._study import methods, tally
from jaxsvi._study.inputs import read_inputs
from tests.helpers import NATIVE_CALLS, as_on_an_accelerator, close
from tests.lowered import loops

E2, SMALL = svi.examples.ten_dimensional(2), svi.examples.two_dimensional()
fit_all = partial(svi.fit_batch, E2.problem)


def e2_shapes(replicates):
    return tuple(jax.ShapeDtypeStruct((replicates, 50, *one), float) for one in ((10, 10), (10,)))


def draw(example, n, replicates):
    keys = jax.random.split(jax.random.key(0), replicates)
    return jax.vmap(lambda key: example.sampler(key, n))(keys)


def study(replicates):
    inputs, _ = read_inputs(jax.random.key(0), E2.problem, E2.sampler, 50, E2.z0, None, None)
    chosen = methods.read_methods(["ellipsoid", "score", "wald_z", "wald_x"], robust=False)
    plan = tally.Plan((0.9,), tuple(chosen), None, 1)
    inputs = methods.with_methods(inputs, plan, chosen, 50)
    plan = plan._replace(chunk=tally.default_chunk(inputs, plan, replicates))
    return lambda stop: tally.sums_over(inputs, (np.int32(0), stop), plan), np.int32(replicates)


@pytest.fixture
def small_groups(monkeypatch):
    """So that a few replicates take several rounds."""
    monkeypatch.setattr(branches, "_SMALLEST_GROUP", 3)


@pytest.mark.parametrize(
    ("program", "count", "depth"),
    [
        pytest.param(lambda: (fit_all, e2_shapes(4096)), 8, 3, id="fit_batch"),
        pytest.param(
            lambda: (jax.vmap(partial(svi.fit, E2.problem)), e2_shapes(4096)), 8, 3, id="vmap"
        ),
        pytest.param(partial(study, 10**6), 14, 4, id="study", marks=pytest.mark.slow),
    ],
)
def test_the_loops_of_a_program_for_cuda(program, count, depth):
    with as_on_an_accelerator():
        found = loops(*program())
    assert (len(found), max(loop.depth for loop in found)) == (count, depth)
    assert min(loop.width for loop in found) >= 1024
    # The one loop of fixed length is over the rows of greatest leverage.
    assert {loop.trips for loop in found} <= {None, 20}


def test_the_program_for_a_cpu_takes_replicates_in_turn():
    few, many = (loops(fit_all, e2_shapes(count), platform="cpu") for count in (4096, 8192))
    assert [loop.width for loop in few] == [loop.width for loop in many]
    trips = [[loop.trips for loop in found if loop.depth == 1] for found in (few, many)]
    assert trips == [[64], [128]]


@pytest.mark.slow
def test_a_batch_beyond_the_memory_goes_thousands_at_a_time():
    batch = e2_shapes(200_000)
    with as_on_an_accelerator():
        (outer,) = (loop for loop in loops(fit_all, batch) if loop.depth == 1)
    assert 1 < outer.trips <= len(jax.tree.leaves(batch)[0]) / 2000


@pytest.mark.parametrize("memory", [2**22, 2**25])
def test_chunks_follow_the_memory_and_stay_within_it(memory):
    def outer_products(row):
        return jax.lax.fori_loop(0, 3, lambda _, m: jnp.sin(m @ m), jnp.outer(row, row)).sum()

    with as_on_an_accelerator(memory):
        rows = jax.ShapeDtypeStruct((10**6, 20), float)
        chunk = chunks.chunk_for(lambda _, row: outer_products(row), None, rows, on_cpu=1)
    compiled = jax.jit(jax.vmap(outer_products)).lower(np.ones((chunk, 20))).compile()
    assert memory / 32 < compiled.memory_analysis().temp_size_in_bytes <= memory / 4


def test_a_rare_branch_takes_only_those_in_need_together(small_groups):
    values = np.arange(40.0).reshape(4, 10)
    needed, seen = values % 5 == 1, []

    @jax.custom_batching.custom_vmap
    def negated(value):
        return -value

    @negated.def_vmap
    def noting_the_group(size, batched, group):
        jax.debug.callback(lambda group: seen.append(group.tolist()), group)
        return -group, True

    def one(needed, value):
        return cond_each(needed, negated, value, value)

    with as_on_an_accelerator():
        close(jax.vmap(jax.vmap(one))(needed, values), np.where(needed, -values, values), 0)
    jax.effects_barrier()
    assert seen == [[1, 6, 11], [16, 21, 26], [31, 36, 31]]


@pytest.mark.filterwarnings("ignore::jaxsvi.FailureWarning")
def test_fits_and_intervals_are_the_same_in_lockstep(small_groups):
    A, b = (np.array(leaf) for leaf in draw(E2, 50, 12))
    b[1, 7, 2] = np.nan
    A[[2, 5]], b[[2, 5]] = -A[[2, 5]], -1 - abs(b[[2, 5]])  # Only Lemke's ray refutes these.
    A[[3, 8], :, :, 0] = 0  # These have a zero where a principal pivot is due.
    A[[3, 8], :, 0, 1], A[[3, 8], :, 1, 0], b[[3, 8], :, 0] = 1, -1, b[[3, 8], :, 0] - 2

    def run():
        fits = fit_all((A, b))
        numbers = np.array([fits.z, fits.standard_error, *fits.confidence_interval()])
        return fits.status, numbers[:, fits.ok]

    expected = run()
    failures = {1: svi.Status.NON_FINITE, 2: svi.Status.NO_SOLUTION, 5: svi.Status.NO_SOLUTION}
    assert expected[0].tolist() == [failures.get(k, svi.Status.OK) for k in range(12)]
    with as_on_an_accelerator():
        close(run(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("intervals", ["wald_x", "robust_x"])
def test_a_study_is_the_same_in_lockstep(intervals):
    def run():
        key, names = jax.random.key(0), ["ellipsoid", "score", intervals]
        settings = {"n": 10, "replicates": 601, "truth": SMALL.z0, "methods": names}
        return svi.coverage_study(key, SMALL.problem, SMALL.sampler, **settings)

    expected = run()
    with as_on_an_accelerator():
        found = run()
    for name in expected.methods:
        close(found.coverage[name], expected.coverage[name], 0)
    close(found.width[intervals], expected.width[intervals])


@pytest.mark.slow
def test_uniform_intervals_and_gradients_are_the_same_in_lockstep(small_groups):
    A, b = draw(SMALL, 30, 7)

    def widths(b, method):
        low, high = svi.fit_batch(SMALL.problem, (A, b)).confidence_interval(method=method)
        return jnp.sum(high - low)

    def run():
        return jax.tree.leaves([jax.value_and_grad(widths)(b, m) for m in ("robust", "uniform")])

    expected = run()
    with as_on_an_accelerator():
        close(tuple(run()), tuple(expected))


def test_one_export_holds_a_form_for_each_platform():
    def solutions(offsets):
        return jax.vmap(lambda c: svi.solve(lambda x: x + c, svi.Orthant(3)).x)(offsets)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("replicates, 3"), float)
    exported = jax.export.export(
        jax.jit(solutions), platforms=["cpu", "cuda"], disabled_checks=NATIVE_CALLS
    )(shape)
    offsets = np.random.default_rng(0).normal(size=(5, 3))
    close(exported.call(offsets), np.maximum(-offsets, 0))


@pytest.mark.slow
def test_entry_points_lower_for_accelerators_without_callbacks():
    S = svi.Polyhedron([[1, 1, 0]], [1], lower=0)
    problem = svi.Problem(lambda x, s: s[0] * (s[0] @ x - s[1]) + x**3, S)
    X, y = np.ones((2, 40, 3), "f4"), np.ones((2, 40), "f4")

    def everything(data):
        fits = svi.fit_batch(problem, data)
        region = svi.score_region(problem, (data[0][0], data[1][0]))
        return fits.confidence_interval(method="wald"), fits.ellipsoid(), region.contains(fits.z[0])

    gradient = jax.grad(lambda y: svi.fit(problem, (X[0], y)).x.sum())
    for function, argument in [(everything, (X, y)), (gradient, y[0]), study(8)]:
        exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(argument)
        text = exported.mlir_module()
        assert "stablehlo.while" in text
        assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", text)
