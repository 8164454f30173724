"""Seeded strongly monotone problems with known solutions."""

import jax
import numpy as np

import jaxsvi as svi

FAMILIES = ("box", "simplex", "polyhedron")


def matrix(rng, q, symmetric):
    """Its symmetric part has a condition number of up to 1e6."""
    rotation = np.linalg.qr(rng.normal(size=(q, q)))[0]
    spectrum = 10 ** -(rng.uniform(0, 6) * np.append([0, 1], rng.random(q - 2)))
    skew = rng.normal(size=(q, q)) * 10 ** rng.uniform(-3, 0) * (not symmetric)
    return rotation * spectrum @ rotation.T + skew - skew.T


def draw(rng, family, q, symmetric):
    """J, c, the set's arguments and the solution. Many constraints are tight with no multiplier."""

    def sparse(count):
        return rng.exponential(size=count) * (rng.random(count) < 0.6)

    if family == "simplex":
        x = sparse(q) + np.eye(q)[0]
        rows, normal = {"total": x.sum()}, rng.normal() - sparse(q) * (x == 0)
    else:
        x = rng.normal(size=q)
        lower, upper = (x + s * np.where(rng.random(q) < 0.4, np.inf, sparse(q)) for s in (-1, 1))
        rows = {"lower": lower, "upper": upper}
        normal = sparse(q) * (x == upper) - sparse(q) * (x == lower)
    if family == "polyhedron":
        A = rng.normal(size=(q, q))
        A = np.vstack([A, A[:1], -A[1:2], A[: q // 2] + A[-(q // 2) :]])
        slack = sparse(len(A))
        normal += (sparse(len(A)) * (slack == 0)) @ A
        A_eq = rng.normal(size=(1, q))[[0, 0]] * [[1], [2]]
        units = 10.0 ** rng.integers(-6, 7, len(A))
        rows |= {
            "A": A * units[:, None],
            "b": (A @ x + slack) * units,
            "A_eq": A_eq,
            "b_eq": A_eq @ x,
        }
    J = matrix(rng, q, symmetric)
    return J, -J @ x - normal, rows, x


def draw_many(seed, family, q, count):
    """The problems with an even index are symmetric."""
    rng = np.random.default_rng([seed, q])
    problems = [draw(rng, family, q, k % 2 == 0) for k in range(count)]
    return jax.tree.map(lambda *parts: np.stack(parts), *problems)


def solver_for(family):
    def one(J, c, rows):
        S = svi.Simplex(len(c), **rows) if family == "simplex" else svi.Polyhedron(**rows)
        return svi.solve(lambda x: J @ x + c, S)

    return jax.jit(jax.vmap(one))
