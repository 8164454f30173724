"""Batched solves beside DAQP, qpax and Optimistix. `bench.speed` runs these."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import qpax
from linearmodels.datasets import french

import jaxsvi as svi
from bench import harness


def on_all_devices(function, *arrays, chunk=128):
    """`vmap`, with the same devices and chunks for every JAX contender."""
    run = jax.jit(lambda share: jax.lax.map(lambda one: function(*one), share, batch_size=chunk))
    # One asynchronous call a device, since Optimistix does not run under `shard_map`.
    shares = zip(*(np.split(array, jax.device_count()) for array in arrays), strict=True)
    placed = list(map(jax.device_put, shares, jax.devices()))
    return lambda: np.concatenate([run(share) for share in placed])


def race_programs(title, S, J, c, daqp_rows, qpax_rows):
    # Larger batches of LAPACK calls can hang when every core is a device.
    chunk = min(128, 2**17 // S.dim**3)

    def daqp_loop():
        return np.array(
            [daqp.solve(H, f, *daqp_rows, primal_tol=1e-9)[0] for H, f in zip(J, c, strict=True)]
        )

    contenders = {
        "vmap of solve": on_all_devices(lambda J, c: svi.solve(lambda x: J @ x + c, S).x, J, c),
        "loop over DAQP": daqp_loop,
        "vmap of qpax": on_all_devices(
            lambda J, c: qpax.solve_qp(J, c, *qpax_rows, solver_tol=1e-9)[0], J, c, chunk=chunk
        ),
    }
    np.testing.assert_allclose(contenders["vmap of solve"](), daqp_loop(), atol=1e-7)
    # An interior-point method stops short of a degenerate vertex.
    harness.race(title, contenders, len(c), tolerance=2e-3)


def simplex(count=8192):
    returns = french.load().loc[:, "NoDur":"Other"].to_numpy()
    samples = 10 * returns[np.random.default_rng(0).integers(len(returns), size=(count, 240))]
    J, c = 5 * samples.swapaxes(1, 2) @ samples / 240, -10 * samples.mean(axis=1)
    budget, sense = np.ones((1, 12)), np.array([0] * 12 + [5], np.int32)
    daqp_rows = (budget, np.append(np.full(12, 1e30), 1), np.append(np.zeros(12), 1), sense)
    qpax_rows = tuple(map(jnp.asarray, (budget, np.ones(1), -np.eye(12), np.zeros(12))))
    race_programs("12-asset portfolios on the simplex", svi.Simplex(12), J, c, daqp_rows, qpax_rows)


def polyhedron(count=2048):
    rng = np.random.default_rng(0)
    A, b, roots = rng.normal(size=(30, 20)), 0.5 + rng.random(30), rng.normal(size=(count, 40, 20))
    J, c = roots.swapaxes(1, 2) @ roots / 40, rng.normal(size=(count, 20))
    daqp_rows = (A, b, np.full(30, -1e30), np.zeros(30, np.int32))
    qpax_rows = tuple(map(jnp.asarray, (np.zeros((0, 20)), np.zeros(0), A, b)))
    race_programs("20 variables and 30 rows", svi.Polyhedron(A, b), J, c, daqp_rows, qpax_rows)


def cournot(count=8192):
    costs = np.array([10.0, 8, 6, 4, 2]) * np.random.default_rng(0).uniform(0.5, 1.5, (count, 5))
    powers, start = 1 / np.array([1.2, 1.1, 1, 0.9, 0.8]), np.full(5, 10.0)

    def f(x, cost):
        return cost + (x / 5) ** powers - (5000 / x.sum()) ** (1 / 1.1) * (1 - x / (1.1 * x.sum()))

    def ours(solver):
        return lambda cost: (
            svi.solve(lambda x: f(x, cost), svi.Orthant(5), start=start, solver=solver).x
        )

    def theirs(cost):
        def normal_map(z, _):
            return f(jnp.maximum(z, 0), cost) + jnp.minimum(z, 0)

        newton = optimistix.Newton(rtol=1e-10, atol=1e-10)
        return jnp.maximum(
            optimistix.root_find(normal_map, newton, jnp.asarray(start), throw=False).value, 0
        )

    contenders = {
        "vmap of solve": on_all_devices(ours(None), costs),
        "vmap of solve, SemismoothNewton": on_all_devices(ours("newton"), costs),
        "vmap of Optimistix's Newton": on_all_devices(theirs, costs),
    }
    harness.race("Nonlinear Cournot, five firms", contenders, count)


SECTIONS = (simplex, polyhedron, cournot)
