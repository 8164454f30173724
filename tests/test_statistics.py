"""Long statistical checks."""

# ruff: noqa: E501

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import _paper
from jaxsvi._paper import EXAMPLES, Setting

pytestmark = pytest.mark.slow

# From an independent NumPy and Lemke implementation, with 100,000 replicates. Rows: 90%, 95% and
# 99%. Columns: the ellipsoid, the score region, simultaneous intervals, the first z, the last z.
# fmt: off
REFERENCE = {
    ("q2", 10): [[.819, .893, .887, .864, .866], [.876, .943, .928, .916, .919], [.941, .985, .969, .967, .969]],
    ("q2", 30): [[.875, .897, .920, .882, .882], [.928, .947, .957, .936, .936], [.979, .988, .989, .983, .983]],
    ("e1", 50): [[.748, .898, .991, .765, .809], [.829, .948, .996, .857, .886], [.928, .989, .999, .957, .966]],
    ("e2", 50): [[.331, .898, .980, .864, .869], [.385, .949, .988, .921, .926], [.473, .990, .996, .975, .976]],
    ("e3", 50): [[.378, .898, .987, .806, .831], [.466, .948, .994, .886, .897], [.628, .989, .998, .966, .968]],
}
# fmt: on
AVERAGES = {
    "e1": [[-0.491, 0.293], [-0.260, 0.062]],
    "e2": [[-0.404, 0.303], [-0.196, 0.095]],
    "e3": [[-0.434, 0.281], [-0.223, 0.071]],
}


@pytest.mark.parametrize("setting", [Setting(*key) for key in REFERENCE], ids=str)
def test_the_papers_study(setting):
    study = _paper.run([setting], 100_000, seed=0)[setting]
    rates, expected = study.coverage, np.array(REFERENCE[setting])
    names = ("ellipsoid", "score", "wald_z_simultaneous")
    actual = np.column_stack([*(rates[name] for name in names), rates["wald_z"][:, [0, -1]]])
    # Both sides have Monte Carlo error, and the reference is rounded. There are 75 comparisons.
    gaps = (np.abs(actual - expected) - 0.0005) / np.sqrt(2 * expected * (1 - expected) / 100_000)
    print(f"{setting}: largest gap {np.abs(actual - expected).max():.4f}, {gaps.max():.1f} errors")
    assert gaps.max() < 3.5
    if setting.example in AVERAGES:
        ends = [
            [side[name][0, 0] for side in (study.low, study.high)] for name in (names[2], "wald_z")
        ]
        print(
            f"average ends within {np.abs(np.subtract(ends, AVERAGES[setting.example])).max():.4f}"
        )
        np.testing.assert_allclose(ends, AVERAGES[setting.example], atol=0.005)


@pytest.mark.parametrize(("name", "n"), [("q2", 2000), ("e1", 1000)])
def test_the_limit_law_gives_large_sample_coverage(name, n):
    example = EXAMPLES[name]
    study = svi.coverage_study(
        jax.random.key(0),
        example.problem,
        example.sampler,
        n=n,
        replicates=20_000,
        truth=example.z0,
        levels=[0.9],
        methods=["wald_z"],
    )
    limit, simulated = example.limit_law().coverage(0.9), study.coverage["wald_z"][0]
    print(f"{name}: limit {limit.round(3)}, simulated {simulated.round(3)}")
    assert np.all(np.abs(limit - simulated) < 3.5 * study.error["wald_z"][0])


def test_a_nonlinear_singular_model_covers_at_large_n():
    def F(x, noise):
        return jnp.array(
            [jnp.expm1(x[0] - 1) + noise[0], x[1] + x[0] - 1 + noise[1], x[2] - x[0] ** 2 - x[1]]
        )

    study = svi.coverage_study(
        jax.random.key(0),
        svi.Problem(F, svi.Orthant(3)),
        lambda key, n: jax.random.normal(key, (n, 2)),
        n=5000,
        replicates=10_000,
        truth=[1, 0, 1],
    )
    print(study)
    assert study.rank == 2
    for name in ("ellipsoid", "score"):
        assert np.all(np.abs(study.coverage[name] - study.levels) < 3.5 * study.error[name])
