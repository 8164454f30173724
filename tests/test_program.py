import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi._problem.program import trace

X = jnp.arange(1.0, 4.0)


@pytest.mark.parametrize(
    ("function", "in_x", "in_y"),
    [
        (lambda x, y: x - y, True, True),
        (lambda x, y: x * y / 2 + jnp.cumsum(x[::-1]), True, True),
        (lambda x, y: y * (y @ x), True, False),
        (jax.grad(lambda x, y: (y @ x - 1) ** 2), True, False),
        (lambda x, y: jnp.exp(x) * y, False, True),
        (lambda x, y: y / x, False, True),
        (lambda x, y: jnp.where(y > 0, x, 0), True, False),
        (lambda x, y: x + jnp.floor(y), True, False),
        (lambda x, y: x + y.astype(int).astype(float), True, False),
        (lambda x, y: jnp.maximum(x, y), False, False),
        (lambda x, y: jax.nn.relu(x) + y, False, True),
    ],
)
def test_affine_functions_are_recognised(function, in_x, in_y):
    program = trace("F", function, X, X)
    assert (program.is_affine_in([True, False]), program.is_affine_in([False, True])) == (
        in_x,
        in_y,
    )


def test_programs_are_equal_only_if_they_compute_the_same():
    def code(function):
        return trace("F", function, X).code

    def hiding(array):
        return jax.jit(lambda x: x + array)

    assert code(lambda x: x + 0.1) == code(lambda x: x + 0.1)
    assert code(lambda x: x + 0.1) != code(lambda x: x + np.nextafter(0.1, 1))
    assert code(lambda x: x + jnp.asarray(0.1)) != code(lambda x: x - jnp.asarray(0.1))
    ones, twos = (trace("F", hiding(np.full(3, value)), X) for value in (1.0, 2.0))
    run = jax.jit(lambda program: program(X))
    np.testing.assert_array_equal(run(twos) - run(ones), 1)
