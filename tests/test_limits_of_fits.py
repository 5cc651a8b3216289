"""The limits on a fit's questions and on draws, and long progressive tests."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import altjax as aj
from altjax._experiment.censoring import removals

KEY, HUGE, LONG = jax.random.key(0), 10**11, np.arange(1.0, 10**6)
MODEL = aj.Model(aj.Exponential(), aj.LogLinear())

REFUSED = {
    "replications": lambda fit: fit.intervals(method="bootstrap", key=KEY, replications=HUGE),
    "draws": lambda fit: fit.draws(KEY, HUGE),
    "points": lambda fit: fit.reliability(LONG[:, None], LONG[None, :]),
    "profiled points": lambda fit: fit.reliability(LONG, 0, method="likelihood"),
    "averaged draws": lambda fit: aj.evaluate(
        MODEL, aj.Average({"intercept": 1, "slope": np.ones(10**6 + 1)}), aj.Plan(), aj.DOptimal()
    ),
}


@pytest.mark.parametrize("call", REFUSED.values(), ids=REFUSED)
def test_too_large_a_size_is_refused(call):
    with pytest.raises(aj.InputError, match="exceed the limit of"):
        call(aj.fit(MODEL, aj.LifeData(LONG[:128], stress=LONG[:128] % 2)))


@jax.jit
def cut_both_ways(key, lives, member, scheme):
    with pytest.MonkeyPatch.context() as patch:
        stage_by_stage = scheme._cut(lives, member, key)
        patch.setattr(removals, "_FEW_FAILURES", 0)
        return stage_by_stage, scheme._cut(lives, member, key)


@given(seed=st.integers(0, 2**31))
def test_one_pass_removes_the_units_that_each_stage_would(seed):
    """Some lives tie or never end, and some units are of another group."""
    random = np.random.default_rng(seed)
    scheme = aj.Progressive(random.multinomial(20, random.dirichlet(np.full(10, 0.5))))
    lives = random.choice([*random.random(40), *[np.inf] * (seed % 30)], 40)
    member = random.permutation(40) < 30
    expected, actual = np.array(cut_both_ways(jax.random.key(seed), lives, member, scheme))
    assert_array_equal(actual[:, member], expected[:, member])
