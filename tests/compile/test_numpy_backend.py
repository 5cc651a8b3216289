"""The NumPy backend gives what XLA gives, for every primitive that it knows, at the edges too."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax
from numpy.testing import assert_allclose

from altjax._compile.numpy_backend import array_rules, elementwise_rules
from altjax._compile.numpy_backend.interpreter import AllowanceSpent
from altjax._compile.numpy_backend.translation import translated

EDGES = [
    0.0,
    -0.0,
    0.5,
    -0.5,
    1.0,
    -1.0,
    2.0,
    2.5,
    -3.0,
    1e-30,
    1e30,
    -1e30,
    np.inf,
    -np.inf,
    np.nan,
]
FLOATS = st.sampled_from(EDGES) | st.integers(-2000, 2000).map(lambda k: k / 128)
OPERANDS = st.tuples(
    arrays(float, (3, 4), elements=FLOATS, fill=st.nothing()),
    arrays(float, (3, 4), elements=FLOATS, fill=st.nothing()),
    arrays(int, (3, 4), elements=st.integers(-6, 6), fill=st.nothing()),
)
UNARY = """abs asinh atan atanh ceil cosh erf erfc exp exp2 expm1 floor is_finite lgamma log
log1p logistic neg rsqrt sign sinh sqrt square tanh""".split()  # noqa: SIM905
BINARY = ["add", "div", "eq", "ge", "gt", "le", "lt", "max", "min", "mul", "ne", "rem", "sub"]
MODES = ["clip", "fill"]


def tame(x):
    return jnp.nan_to_num(jnp.clip(x, -9, 9))


def elementwise(x, y, i):
    x32, j, on = x.astype("f4"), i[::-1], x > y
    return [
        [getattr(lax, name)(operand) for name in UNARY for operand in (x, x[0, 0])],
        [getattr(lax, name)(a, b) for name in BINARY for a, b in [(x, y), (i, j), (x, y[0, 0])]],
        lax.polygamma(1.0, 1 + jnp.abs(tame(x))),  # XLA gives NaN for the 0 at infinity
        lax.digamma(jnp.where(x == 0, 1.0, x)),  # releases of JAX differ at 0
        [lax.bitcast_convert_type(tame(x) + 10, np.int64), jnp.signbit(tame(x)[0, 0] + 0.001)],
        lax.polynomial(tame(x), [1.0, tame(y), 3.0]) if hasattr(lax, "polynomial") else [],
        [on * x, jnp.log(x) * (y > 0), on[:1] * tame(x), 1 / lax.sign(x), lax.round(x)],
        [lax.shift_right_logical(i, abs(j)), tame(x) // 0.75, jnp.select([*on] * 22, [*x] * 22)],
        [jnp.searchsorted(jnp.sort(y[0]), x, side) for side in ("left", "right")],
        jnp.interp(x, np.array([-1.0, 0.5, 2.0]), tame(y[0, :3])),
        [
            jnp.sin(tame(x)),
            jnp.cos(tame(x)),
            jnp.tan(tame(x)),
            jnp.round(x),
            jnp.log2(x),
            x32 * 2 + 1,
        ],
        [x ** y[0, 0], x**y, tame(x) ** i, x**3, x**-2, x**0, i**2, lax.clamp(-1.0, x, y)],
        [x.astype(int), x.astype("i4"), x.astype("u1"), x.astype(bool), i.astype("u4"), on * 1.0],
        [on & (i > 0), on | (i > 0), on ^ (i > 0), ~on, ~i, i >> abs(j), i // j, i % j],
        [jnp.where(on, x, 1.0), lax.select_n(abs(i) % 3, x, y, -x), jnp.nextafter(1 + x**2, y)],
    ]


def rearranged(x, y, i):
    return [
        [x.T, x.reshape(2, 6), x[::2, ::-1], x[1, 2], jnp.tile(x, (2, 1)), x[:0], *jnp.unstack(x)],
        [jnp.stack([x, y], axis) for axis in range(3)],
        [jnp.hstack([x, y]), jnp.split(x, [1, 3], 1), jnp.tri(3), jnp.empty(0), x[None, :, None]],
        [lax.pad(x, y[0, 0], [(1, -1, 1), (-2, 2, 0)]), jnp.broadcast_to(x[:, :1], (2, 3, 4)) * 2],
        [lax.dynamic_slice(x, i[0, :2], (2, 2)), lax.dynamic_update_slice(x, y[:2, :3], i[1, :2])],
        [jnp.linalg.eigvalsh(jnp.tanh(x) @ jnp.tanh(x).T)],
        [jnp.argsort(x), jnp.sort(x, 0), lax.sort((i, x, y), 1, num_keys=2)],
    ]


def reduced(x, y, i):
    a, b = tame(x), tame(y)
    reductions = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax, jnp.argmin
    return [
        [
            [reduction(a, 0), reduction(i), reduction(x[:2], 0), reduction(x > y, 1)]
            for reduction in reductions
        ],
        [jnp.max(x[:0], 0, initial=-np.inf), lax.reduce_min(i[:0], [0]), jnp.sum(x[:0], 0)],
        [lax.cumsum(a, 1, reverse=True), lax.cumprod(i), lax.cummax(x, 1), lax.cummin(x)],
        [a @ b.T, a[0] @ b[0], jnp.einsum("ij,ik->ikj", a, b), jnp.einsum("ij,ij->j", a, b)],
    ]


def indexed(x, y, i):
    a, b, at = tame(x), tame(y), i[0, :3]
    return [
        [x.at[index].get(mode=mode) for mode in MODES for index in (i, (at, i[1, :3]), (..., at))],
        [jax.vmap(lambda row, k: row[k])(x, i), jax.vmap(lambda k: x[k, 1:3])(at), i[at]],
        [
            jnp.take_along_axis(x, i, 0),
            jax.vmap(lambda k: lax.dynamic_slice(x, (k, k), (2, 2)))(at),
        ],
        [a.at[at].add(b, mode=mode) for mode in MODES],
        [x.at[:, i[2]].min(y), x.at[at, 1].max(y[:, 0]), x.at[at[0]].set(y[0], mode="drop")],
        jax.vmap(lambda row, k: row.at[k].set(7.0))(x, at),
        jax.grad(lambda a: jnp.sum(a[at] ** 2 * a[abs(i) % 3, 1]))(a),
    ]


def flowing(x, y, i):
    a, b = tame(x), tame(y)

    def halvings(n, row):
        return lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] - 1, s[1] / 2 + b[0]), (n, row))

    def summed(a, reverse):
        return lax.scan(lambda s, row: (s + row * b[1], (s, 1.0)), b[0], a, reverse=reverse)

    def nested(k, s):
        return lax.cond(k % 2 == i[0, 0] % 2, lambda: s + jnp.exp(b), lambda: s - jnp.exp(b) * k)

    return [
        [
            halvings(i[0, 0], a[0]),
            jax.vmap(halvings)(i[:, 0], a),
            summed(a, True),
            summed(a, False),
        ],
        lax.switch(i[0, 0], [jnp.exp, jnp.sin, lambda a: jnp.exp(a) + b], a) + jnp.exp(a),
        [lax.fori_loop(0, i[1, 1], nested, a), lax.fori_loop(0, 2, lambda _, s: s[::-1], (x, y))],
        jax.grad(lambda a: jnp.sum(summed(a, False)[1][0] ** 2))(a),
        jax.hessian(lambda row: jnp.sum(jax.checkpoint(jax.nn.softplus)(row) * row))(a[0]),
        [jnp.diagonal(x), lax.optimization_barrier(x), jnp.asarray(2.0)],
    ]


CASES = [elementwise, rearranged, reduced, indexed, flowing]
EXAMPLE = np.ones((3, 4)), np.ones((3, 4)), np.ones((3, 4), int)


@pytest.fixture(scope="module", params=CASES)
def both(request):
    jitted = jax.jit(request.param)
    return pickle.loads(pickle.dumps(translated(jitted.trace(*EXAMPLE).lojax.jaxpr))), jitted


@given(operands=OPERANDS)
def test_numpy_gives_what_xla_gives(both, operands):
    program, jitted = both
    expected = jax.tree.leaves_with_path(jitted(*operands))
    for result, (path, wanted) in zip(program(operands, np.inf)[0], expected, strict=True):
        assert_allclose(
            result, wanted, 1e-10, 1e-12, err_msg=jax.tree_util.keystr(path), strict=True
        )
        assert result.ndim or result.weak_type == wanted.weak_type


def test_every_rule_is_tried():
    traced = " ".join(str(jax.jit(case).trace(*EXAMPLE).lojax.jaxpr) for case in CASES).replace(
        "[", " "
    )
    untried = {*elementwise_rules.ELEMENTWISE, *array_rules.SHAPED} - set(traced.split())
    assert untried <= {"empty", "empty2", "log2", "polynomial"}  # not in every release of JAX


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.linalg.cholesky(x[:, :3]),
        lambda x: x * 1j,
        lambda x: x.astype(jnp.bfloat16),
        lambda x: x + jax.random.normal(jax.random.key(0)),
        lambda x: jax.debug.print("{}", x),
        lambda x: x.at[np.array([0])].apply(jnp.sin),
        lambda x: jnp.sum(x.ravel()[:, None] * np.arange(2.0**21)[None, :]),
        lambda x: lax.broadcast_in_dim(x, (4, 3), (1, 0)),
    ],
)
def test_what_is_unknown_or_large_is_left_to_xla(function):
    assert translated(jax.make_jaxpr(function)(EXAMPLE[0])) is None


def test_a_long_loop_is_given_up():
    program = translated(jax.make_jaxpr(lambda n: lax.fori_loop(0, n, jnp.add, 0))(1))
    assert program([10], 1000)[0] == [45]
    with pytest.raises(AllowanceSpent):
        program([10**9], 1000)


def test_a_result_is_no_view_of_an_argument():
    given = np.zeros(1000)
    [result], _ = translated(jax.make_jaxpr(lambda x: x)(given))([given], 1000)
    given += 1
    assert not result.any()
