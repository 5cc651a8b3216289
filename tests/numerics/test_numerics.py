import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from altjax._core.status import Status
from altjax._numerics import linalg
from altjax._numerics.block_sums import block_sum
from altjax._numerics.quadrature import exponential_rule, tanh_sinh
from altjax._numerics.solvers.bfgs import Box
from altjax._numerics.solvers.descent import Outputs
from altjax._numerics.solvers.multistart import Effort, Screen, SearchSpace, global_minimum
from altjax._numerics.solvers.newton import damped_newton
from altjax._numerics.solvers.roots import bracketed_newton, differentiable_root
from altjax._numerics.special.elementary import exprel, log1mexp, normal_log_survival


def test_doubling_the_nodes_more_than_doubles_the_digits_at_singular_ends():
    def error(count):
        nodes, weights = tanh_sinh(count)
        return abs(weights @ (np.log(nodes) * np.log1p(-nodes)) - (2 - np.pi**2 / 6))

    assert error(16) < error(8) ** 2
    assert error(32) < 1e-12


def test_exponential_rule_gives_gamma_functions():
    nodes, weights = exponential_rule(120)
    for power in (0.2, 1.0, 5.0):
        assert_allclose(weights @ nodes**power, special.gamma(1 + power), rtol=1e-10)


def test_special_functions_keep_their_digits_in_the_tails():
    z = np.array([-30, -7, -0.1, 0, 3, 34.9, 35.1, 1e3])
    assert_allclose(normal_log_survival(z), special.log_ndtr(-z), rtol=1e-12)
    x = np.array([-50, -1e-3, -1e-9, 0, 9e-4, 2])
    assert_allclose(exprel(x), special.exprel(x), rtol=1e-13)
    assert_allclose(log1mexp(np.array([-1e-20, -50])), [np.log(1e-20), -np.exp(-50)], rtol=1e-13)


@given(st.integers(0, 1000))
def test_inverses_match_numpy_in_any_units(seed):
    random = np.random.default_rng(seed)
    root, units = random.normal(size=(9, 4)), 10.0 ** random.uniform(-8, 8, 4)
    matrix, scale = root.T @ root, np.outer(units, units)
    factors = linalg.factorised(jnp.asarray(matrix * scale))
    inverse, log_determinant = factors.inverse(), factors.log_determinant()
    assert_allclose(inverse * scale, np.linalg.inv(matrix), atol=1e-10)
    assert_allclose(log_determinant, np.linalg.slogdet(matrix * scale)[1], atol=1e-9)
    factor = np.asarray(jax.jit(linalg.cholesky_inverse)(matrix))
    assert_allclose(factor @ factor.T, np.linalg.inv(matrix), atol=1e-10)


def test_a_singular_matrix_gets_a_generalised_inverse():
    root = np.vander([4.5, 4.7], 3)
    factors = linalg.factorised(matrix := jnp.asarray(root.T @ root))
    assert factors.log_determinant() == -np.inf
    assert_allclose(matrix @ factors.inverse() @ matrix, matrix, rtol=1e-9)


def test_roots_have_implicit_first_and_second_derivatives():
    def cube_root(a):
        def residual(x):
            return x**3 - a

        def search():
            return bracketed_newton(residual, jnp.float64(0.0), -1e3, 1e3, 1e-13).x

        return differentiable_root(residual, search, a)

    derivatives = [f(8.0) for f in (cube_root, jax.grad(cube_root), jax.hessian(cube_root))]
    assert_allclose(derivatives, [2, 1 / 12, -1 / 144], rtol=1e-12)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_newton_tells_a_minimum_from_a_slope_that_flattens():
    minimum = damped_newton(rosenbrock, jnp.array([-1.2, 1.0]), 1.0)
    assert minimum.status == Status.SUCCESS
    assert_allclose(minimum.x, 1, atol=1e-10)
    endless = damped_newton(lambda x: jnp.exp(-x[0]) + x[1] ** 2, jnp.ones(2), 1.0)
    assert endless.status == Status.NO_FINITE_ESTIMATE


@pytest.mark.parametrize(
    ("objective", "constraints", "expected"),
    [
        (lambda x: (rosenbrock(2 * x), jnp.zeros(0)), 0, [0.5, 0.5]),
        (lambda x: ((x[0] + 1) ** 2 + (x[1] - x[0] - 0.3) ** 2, jnp.zeros(0)), 0, [0, 0.3]),
        (lambda x: (-x[0] - 2 * x[1], (1 - x @ x)[None]), 1, np.array([1, 2]) / np.sqrt(5)),
        (lambda x: (jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 1) ** 2, jnp.zeros(0)), 0, [0.5, 0.5]),
    ],
    ids=["rosenbrock", "bound", "constraint", "kink"],
)
def test_box_minimiser(objective, constraints, expected):
    start, box = np.array([[0.9, 0.1]]), Box(np.zeros(2), np.ones(2))
    minimum, _ = global_minimum(
        lambda x: Outputs(*objective(x), jnp.zeros(())),
        Screen(jnp.asarray(start), jnp.zeros(1), jnp.zeros(())),
        constraints,
        SearchSpace(
            start, np.zeros((1, 1), int), box, False, False, lambda x: jnp.zeros((0, 2)), start
        ),
        Effort(candidates=1, margin=np.inf, patience=0, max_starts=1, lanes=1),
    )
    assert minimum.status == Status.SUCCESS
    assert_allclose(minimum.x, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "derivative",
    [
        jax.hessian,
        lambda f: jax.jacfwd(jax.hessian(f)),
        lambda f: jax.grad(f, 1),
        lambda f: jax.jacrev(jax.grad(f), 1),
        lambda f: jax.jacfwd(jax.hessian(f), 2),
    ],
)
def test_a_sum_in_blocks_has_the_derivatives_of_the_plain_sum(derivative):
    def plain(x, rows, factor):
        return jnp.sum(jnp.exp(x[0] * rows) * jnp.sin(factor * x[1] + rows))

    def blocked(x, rows, factor):
        return block_sum(lambda x, block: plain(x, block, factor), x, rows)

    given = np.array([0.3, -1.2]), np.linspace(0, 2, 12).reshape(3, 4), 1.7
    assert_allclose(*(jax.jit(derivative(f))(*given) for f in (blocked, plain)), rtol=1e-12)
