"""Throughput of fits, studies and intervals, beside other ways to do the same work."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
from jax.sharding import PartitionSpec

import jaxsvi as svi
from bench import (
    baselines,
    first_answer,
    gpu_speed,
    harness,
    interval_speed,
    panel_speed,
    program_speed,
    solver_speed,
    study_speed,
    table,
)
from jaxsvi._backend import devices
from jaxsvi._backend.meshes import AXIS, all_devices, per_device

E2 = svi.examples.ten_dimensional(2)
plain_fits = partial(svi.fit_batch, covariance="sample")


def outputs(fits):
    return fits.z, fits.standard_error


def race_fits(title, example, n, replicates, everyone=False):
    samples, q = harness.draw(example, n, replicates), len(example.z0)
    arrays = [np.asarray(leaf) for leaf in samples]
    contenders = {
        'fit_batch, AffineProblem, "sample"': lambda: outputs(plain_fits(example.problem, samples)),
        "the same with the default jackknife": lambda: outputs(
            svi.fit_batch(example.problem, samples)
        ),
        "hand-tuned Numba": lambda: baselines.numba_kernel(n, q)(*arrays),
        "reading the scenarios once": lambda: [baselines.read_once(a) for a in arrays],
    }
    if everyone:
        generic = svi.Problem(lambda x, s: s[0] @ x + s[1], svi.Orthant(q))
        in_numpy = [np.array(a) for a in arrays]
        # Inside a trace, a batch is fitted on the devices where it lies.
        spread = [devices.spread(a, replicates // jax.device_count()) for a in samples]
        jitted = jax.jit(lambda samples: outputs(svi.fit_batch(example.problem, samples)))
        contenders |= {
            "the default under jit, for these alone": lambda: jitted(spread),
            "fit_batch, generic Problem": lambda: outputs(plain_fits(generic, samples)),
            "the generic one with the jackknife": lambda: outputs(svi.fit_batch(generic, samples)),
            "fit_batch, AffineProblem, from NumPy": lambda: outputs(
                plain_fits(example.problem, in_numpy)
            ),
            "plain JAX": lambda: baselines.plain_jax(*samples),
            "loop over QuantEcon's Lemke": lambda: baselines.quantecon_loop(*arrays),
        }
    harness.race(title, contenders, replicates, unchecked=["reading the scenarios once"])


def fits():
    race_fits("e2, 10,000 replicates, scenarios to standard errors", E2, 50, 10_000, everyone=True)


def sizes():
    race_fits("q = 2, n = 30, 200,000 replicates", svi.examples.two_dimensional(), 30, 200_000)
    ones = np.ones((30, 30))
    jacobian = 1.5 * np.triu(ones, 1) + np.tril(ones, -1) + 2 * np.eye(30)
    large = svi.examples.Example(jacobian, -ones[0], ones[0], 0 * ones[0], 100)
    race_fits(
        "q = 30, n = 100, 1,000 replicates",
        large.with_solution(np.repeat([0.01, -0.06], 15)),
        100,
        1000,
    )


def own_vmap():
    code = """
from bench import harness, speed
import jax, jaxsvi as svi
harness.start(1)
samples = harness.draw(speed.E2, 50, 10_000)
mapped = jax.jit(jax.vmap(lambda s: svi.fit(speed.E2.problem, s, covariance="sample")))
harness.race("e2 on one device", {
    "fit_batch": lambda: speed.outputs(speed.plain_fits(speed.E2.problem, samples)),
    "jax.jit(jax.vmap(fit))": lambda: speed.outputs(mapped(samples)),
}, 10_000)
"""
    print(harness.in_new_process("-c", code)[0], end="")


def study(replicates=20_480):
    key = jax.random.key(0)

    def run():
        return svi.coverage_study(
            key, E2.problem, E2.sampler, n=50, replicates=replicates, truth=E2.z0
        ).coverage

    def drawing():
        def draw_chunk(_, indices):
            # Carrying the draws makes XLA write them out, as a study must.
            return jax.vmap(lambda i: E2.sampler(jax.random.fold_in(key, i), 50))(indices), None

        def share(chunks):
            return jax.lax.scan(draw_chunk, draw_chunk(None, chunks[0])[0], chunks)[0]

        split = PartitionSpec(AXIS)
        shares = per_device(share, all_devices(), split, split)
        return partial(
            jax.jit(shares),
            np.arange(replicates).reshape(-1, 32),
        )

    def numpy_and_numba():
        threads, chunk = os.cpu_count(), 512
        generators = np.random.default_rng(0).spawn(threads)
        A, b = np.empty((threads, chunk, 50, 10, 10)), np.empty((threads, chunk, 50, 10))

        def fill(k):
            for first in range(0, chunk, 16):
                part_A, part_b = A[k, first : first + 16], b[k, first : first + 16]
                np.multiply(generators[k].random(out=part_A), 2 * E2.jacobian, out=part_A)
                part_b[:] = E2.b_low + generators[k].random(out=part_b) * (E2.b_high - E2.b_low)

        with ThreadPoolExecutor(threads) as pool:
            for _ in range(replicates // (threads * chunk)):
                list(pool.map(fill, range(threads)))
                z, error = baselines.numba_kernel(50, 10)(
                    A.reshape(-1, 50, 10, 10), b.reshape(-1, 50, 10)
                )
        return np.mean(np.abs(z - E2.z0) <= 1.645 * error, axis=0)

    np.testing.assert_allclose(run()["wald_z"][0], numpy_and_numba(), atol=0.05)
    contenders = {
        "coverage_study, the example's sampler": run,
        "its draws alone": drawing(),
        "NumPy draws on all cores, then Numba": numpy_and_numba,
    }
    harness.race("A whole study of e2", contenders, replicates, unchecked=contenders)


def gradients():
    # Inside a trace, a batch is fitted on the devices where it lies.
    A, b = (devices.spread(a, 4000 // jax.device_count()) for a in harness.draw(E2, 50, 4000))

    def loss(shift):
        fits = plain_fits(
            svi.Problem(lambda x, s: s[0] @ x + s[1] + shift, svi.Orthant(10)), (A, b)
        )
        return fits.x.sum() + fits.standard_error.sum()

    def of_data(b):
        fits = plain_fits(E2.problem, (A, b))
        return fits.x.sum() + fits.standard_error.sum()

    for title, function, point in (
        ("a value that F closes over", loss, np.zeros(10)),
        ("the scenarios b", of_data, b),
    ):
        forward, backward = jax.jit(function), jax.jit(jax.value_and_grad(function))
        contenders = {
            "forward": lambda f=forward, p=point: f(p),
            "value and gradient": lambda f=backward, p=point: f(p)[0],
        }
        harness.race(f"x and standard errors of e2, with respect to {title}", contenders, 4000)


def sioux_falls():
    if not os.environ.get("SIOUX_FALLS"):
        print("\nSet SIOUX_FALLS to a folder with that network's .tntp files to time it.")
        return
    script = """
import os, jax, numpy, jaxsvi
from bench import networks
jax.config.update("jax_enable_x64", True)
roads = networks.read_tntp(os.environ["SIOUX_FALLS"])[0]
roads["demand"] = networks.days_of(roads["demand"], numpy.random.default_rng(0), (100,))
assert numpy.isfinite(jaxsvi.models.road_network(**roads).confidence_interval()).all()
"""
    seconds = min(harness.in_new_process("-c", script)[1] for _ in range(2))
    table.add("Sioux Falls, 100 days", {"from a new interpreter to intervals": (seconds, seconds)})


SECTIONS = [
    *first_answer.SECTIONS,
    fits,
    sizes,
    own_vmap,
    study,
    *interval_speed.SECTIONS,
    gradients,
    sioux_falls,
    *solver_speed.SECTIONS,
    *program_speed.SECTIONS,
    *panel_speed.SECTIONS,
    *study_speed.SECTIONS,
    gpu_speed.gpu,
]

if __name__ == "__main__":
    harness.start()
    table.begin(harness.machine())
    harness.run_sections({section.__name__: section for section in SECTIONS})
    print("\nThe table is in build/speed.md.")
