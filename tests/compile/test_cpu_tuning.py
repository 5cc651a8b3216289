"""Tuned programs against plain JAX, NumPy and counts by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import THERMAL
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import altjax as aj
from altjax._compile import UserFunction, compiled, searching
from altjax._compile.cpu_tuning import elementary, fusion, sums
from altjax._compile.cpu_tuning.flattening import flattened
from altjax._compile.cpu_tuning.rows import BatchedRows
from altjax._compile.tracing.authorship import Author

pytestmark = pytest.mark.usefixtures("accelerated")
ODD = [0.0, -0.0, 1.0, -1.0, -2.0, 3.0, 0.5, np.inf, -np.inf, np.nan, 1.7e308, 3e-308]


@pytest.mark.parametrize("name", elementary.VECTORISED)
@given(seed=st.integers(0, 99), centre=st.sampled_from([0.0, 1.0, -1.0, 0.7, 2**0.5]))
def test_elementary_functions_are_right_to_a_few_roundings(name, seed, centre):
    random = np.random.default_rng(seed)
    powers = np.append(random.uniform(-300, 300, 500), random.uniform(-3, 1, 1500))
    x = np.append(centre + random.choice([-1, 1], 2000) * 10**powers, ODD)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    assert_allclose(jax.jit(elementary.VECTORISED[name])(x), expected, rtol=1.5e-15)


def test_a_power_keeps_its_signs_and_limits():
    x, y = np.meshgrid([0, 1, -1, -2, 0.5, 7, np.inf], [0, 1, -1, 2, 3, 0.5, -2.5, np.inf, -np.inf])
    with np.errstate(all="ignore"):
        assert_allclose(elementary.power(x, y), x**y, rtol=2e-15)


@given(shape=st.lists(st.integers(1, 30), min_size=2, max_size=3), seed=st.integers(0, 9))
@pytest.mark.slow
def test_folded_reductions(shape, seed):
    random = np.random.default_rng(seed)
    x, axes = random.integers(-99, 99, (*shape, 8)), tuple(random.permutation(len(shape))[:2])
    for name, expected in ("reduce_sum", np.sum), ("reduce_max", np.max):
        with jax.disable_jit():
            assert_array_equal(sums.reduced(name, jnp.asarray(x), axes), expected(x, axes))


def test_a_long_sum_keeps_its_digits():
    rows = np.full((1, 3_000_001), 0.1, np.float32)
    assert_allclose(aj.sweep(jnp.sum, rows), [300_000.1], rtol=1e-4)


def collatz(n):
    def step(state):
        return jnp.where(state[0] % 2, 3 * state[0] + 1, state[0] // 2), state[1] + 1

    return lax.while_loop(lambda state: state[0] > 1, step, (n, 0))[1]


def nested(n):
    """Some rows never enter the outer loop, and some never the inner one."""
    weights = jnp.sin(n * jnp.arange(3.0))

    def outer(state):
        left, total, key = state
        key, draw = jax.random.split(key)
        steps = collatz(left)
        return left // 3, total * weights + steps + jax.random.uniform(draw), key

    last = lax.while_loop(lambda s: s[0] > 2, outer, (n, jnp.zeros(3), jax.random.key(n)))
    return last[1] + weights, last[0] > 1, jnp.zeros((0, 2)), 7, collatz(n + 1)


def branches(n):
    def endless_below_zero(x):
        return lax.while_loop(lambda s: s != 0, lambda s: s - 1, x) + x

    chosen = lax.switch(n % 3, [jnp.negative, collatz, lambda _: 5], n)
    return chosen, lax.cond(n >= 0, endless_below_zero, jnp.negative, n)


def scans(n):
    x = jnp.cos(n + jnp.arange(12.0)).reshape(3, 4)
    last, each = lax.scan(lambda s, row: ((s[0] + 1, s[1] + row), s[0]), (0, x[0]), x, reverse=True)
    counted = lax.fori_loop(0, 4, lambda i, total: total + x[1, i] * i, 0.0)
    return last, each, counted, jax.vmap(collatz)(n + jnp.arange(1, 4))


def shapes(n):
    x = jnp.cos(n + jnp.arange(24.0)).reshape(2, 3, 4)
    square = x[0] @ x[1].T + 3 * jnp.eye(3)
    return (
        jnp.stack([x.sum((0, 2)), x.max((0, 2)), jnp.diagonal(square)], -1),
        jnp.pad(x[:, ::2, ::-1], 1).transpose(2, 0, 1).argmax(0),
        jnp.concatenate([x[0], np.ones((3, 1))], 1).at[n % 3].set(x[1, 0, n % 4]),
        jnp.linalg.solve(square, jnp.sort(x[0, :, 0])).cumsum(),
        jnp.clip(x, 0, n / 50).prod(1) ** 2,
        jax.grad(lambda x: jnp.sum(jnp.where(x > 0, jnp.log(jnp.abs(x)), x) ** 2))(x),
        jnp.sum((x > 0) * jnp.sqrt(x)),
    )


@pytest.mark.parametrize("chunk_size", [1, 8])
@pytest.mark.parametrize("function", [nested, branches, scans, shapes])
def test_batched_rows_give_what_each_gives_alone(function, chunk_size):
    alone = jax.jit(function)
    for rows in np.arange(2), np.random.default_rng(0).permutation(301):
        results = aj.sweep(function, rows, chunk_size=chunk_size)
        expected = zip(*(jax.tree.leaves(alone(row)) for row in rows), strict=True)
        for ours, theirs in zip(jax.tree.leaves(results), expected, strict=True):
            assert_allclose(ours, np.stack(theirs), rtol=1e-12, atol=1e-13)


def test_every_operation_on_two_arrays_takes_one_that_the_rows_share():
    names = "add div eq ge gt le lt max min mul ne pow rem sub".split()  # noqa: SIM905

    def both(x, shared):
        results = [
            getattr(lax, name)(*pair) for name in names for pair in [(x, shared), (shared, x)]
        ]
        added = jax.grad(lambda y: jnp.sum(y * x) + jnp.sum(y * shared))(shared)
        return results, added, (x > 1) & (shared > 1), lax.clamp(shared, x, 2 * shared)

    def function(x):
        return both(x[0], 1.5), both(x, np.array([0.5, 1.5]))

    rows = np.random.default_rng(0).uniform(0.1, 4, (5, 2))
    jax.tree.map(assert_allclose, aj.sweep(function, rows), jax.vmap(function)(rows))


@compiled
def products(x, weights):
    return (
        x[0] @ weights,
        weights.T @ x[0].T,
        jnp.einsum("bij,bkj->bik", x, x),
        jnp.einsum("bij,bij->i", x, x),
        jnp.einsum("ij,bik->kjb", x[1], x),
    )


def test_matrix_products_are_taken_lane_by_lane(monkeypatch):
    random, calls, contracted = np.random.default_rng(0), [], sums.contracted
    monkeypatch.setenv("ALTJAX_CACHE_DIR", "")
    monkeypatch.setattr(sums, "contracted", lambda *a: calls.append(1) or contracted(*a))
    rows, weights = random.normal(size=(9, 2, 3, 11)), random.normal(size=(11, 5))
    results = aj.sweep(lambda x: products(x, weights), rows)
    assert len(calls) == len(results)
    for ours, theirs in zip(results, jax.vmap(products, (0, None))(rows, weights), strict=True):
        assert_allclose(ours, theirs, atol=1e-13)


@pytest.mark.parametrize(("last", "exact"), [(jnp.sin, False), (jnp.floor, True)])
def test_a_search_rounds_a_user_s_logarithm_unless_it_leads_to_a_jump(last, exact):
    @compiled
    def in_search(function, x):
        with searching():
            return function(x)

    def logarithms(function):
        graph = flattened(jax.make_jaxpr(function)(np.ones(9)), "cpu", Author.USER)
        return [node.loose for node in graph.everything() if node.name == "log"]

    function = UserFunction(lambda x: last(jnp.log(x)))
    assert logarithms(lambda x: in_search(function, x)) == [not exact]
    assert logarithms(lambda x: compiled(lambda f, x: f(x))(function, x)) == [False]


def test_a_lane_that_is_off_does_not_hold_up_a_loop():
    assert_array_equal(aj.sweep(branches, np.array([-3, 3]))[1], [3, 3])


def is_made_from(value, source):
    inputs = value.node.inputs if value.node else []
    return any(operand is source or is_made_from(operand, source) for operand in inputs)


@pytest.mark.parametrize("choice", [jnp.max, lambda x: jnp.clip(x, 0.5, 9.0)], ids=["max", "clip"])
def test_no_derivative_rests_on_two_kernels_rounding_alike(choice):
    def slope(x):
        return jax.value_and_grad(lambda x: jnp.sum(choice(x * x + 3 * x) ** 2))(x)

    x = np.linspace(0, 3, 7)
    whole = flattened(jax.make_jaxpr(slope)(x), "cpu", author=Author.ALTJAX)
    kept = fusion.kept(whole, lambda value: value.aval.size)
    # A sum that is compared with a limit is at no risk: only one compared with its own maximum.
    pairs = [node.inputs for node in whole.nodes if node.name == "eq"]
    compared = [a for pair in pairs for a, b in (pair, pair[::-1]) if is_made_from(b, a)]
    assert compared or choice is not jnp.max
    assert kept.issuperset(value for value in compared if value.node and value.node.name == "add")
    assert_allclose(aj.sweep(slope, x[None, :])[1][0], slope(x)[1], rtol=1e-14)


def test_a_small_loop_with_a_barrier_compiles():
    def halved(x):
        return lax.while_loop(lambda x: x > 1, lambda x: lax.optimization_barrier(x / 2) - 0.25, x)

    assert_array_equal(aj.sweep(halved, [2.0, 4.0], chunk_size=1), [0.75, 0.625])


def test_a_user_s_own_arithmetic_stays_exact():
    results = aj.sweep(lambda x: ((10.0**x).astype(int), jnp.log(x * np.ones(9))), np.arange(16.0))
    assert_array_equal(results[0], 10 ** np.arange(16))
    assert_array_equal(results[1][:, 0], jnp.log(np.arange(16.0)))


def test_effects_and_callbacks_still_run():
    seen = []
    aj.sweep(lambda x: jax.debug.callback(lambda x: seen.append(int(x)), x) or x, range(5))
    jax.effects_barrier()
    assert sorted(seen) == [0, 1, 2, 3, 4]
    results = aj.sweep(lambda x: jax.pure_callback(np.sqrt, x, x), [4.0, 9.0])
    assert_array_equal(results, [2, 3])


def test_lanes_that_take_the_next_row_do_the_same_work_in_fewer_iterations():
    def rounds(n):
        return lax.while_loop(lambda n: n > 0, lambda n: n - 1000 + 0 * collatz(n), n)

    rows = np.random.default_rng(0).integers(1, 5000, 512)
    whole = flattened(jax.make_jaxpr(rounds)(rows[0]), "cpu", author=Author.USER)
    useful, iterations = BatchedRows(whole, 1)([], [jnp.asarray(rows)], jnp.int64(512), 16, "cpu")[
        1
    ]
    each = rows[:, None] - 1000 * np.arange(5)[None, :]
    lengths = np.asarray(jax.vmap(jax.vmap(collatz))(each))
    assert useful == lengths.sum()
    in_step = 16 * lengths.reshape(-1, 16, 5).max(axis=1).sum()
    assert useful < iterations < 0.6 * in_step


@pytest.mark.parametrize("rare", [False, True])
def test_long_data_give_the_fit_of_their_merged_rows(rare):
    """A rare level, which a sample of the rows would lack, may be all that tells the slope."""
    times = np.array([3000.0, 900, 1500, 2500, 400, 250, 700])
    stress = np.array([80, 80, 80, 80, 120, 120, 120])
    counts = np.array([50_000, 30_000, 20_000, 40_000, *([1] if rare else [9000]) * 3])
    merged = aj.fit(THERMAL, aj.LifeData(times, times < 3000, stress, counts))
    columns = (np.repeat(column, counts) for column in (times, times < 3000, stress))
    long = aj.fit(THERMAL, aj.LifeData(*columns))
    for name, value in merged.params.items():
        assert_allclose([long.params[name], long.stderr[name]], [value, merged.stderr[name]], 1e-6)


@pytest.mark.slow
def test_long_data_have_the_bounds_and_gradients_of_their_merged_rows():
    times, stress = np.array([3000.0, 900, 1500, 400, 250]), np.array([80.0, 80, 80, 120, 120])
    counts = np.array([50_001, 30_000, 20_000, 40_000, 9000])

    def fitted(weight, rows, count):
        columns = times[rows], times[rows] < 3000, stress[rows], count
        return aj.fit(THERMAL, aj.LifeData(*columns, weight=weight[rows]))

    results = []
    for layout in (np.arange(5), counts), (np.repeat(np.arange(5), counts), 1):
        life = fitted(np.ones(5), *layout).quantile(0.1, 50, method="likelihood")
        slopes = jax.grad(lambda w, at=layout: fitted(w, *at).stderr["shape"])(np.ones(5))
        results.append([life.lower, life.upper, *slopes])
    assert_allclose(*results, rtol=1e-6)
