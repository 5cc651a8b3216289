import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import altjax as aj


def test_arguments_read_back_and_cannot_be_changed():
    levels = np.array([1, 2, 3], np.float32)
    plan = aj.Plan(aj.Step(levels, change_times=[5, 6]), censoring=aj.TypeI(9))
    levels[0] = 7
    assert_array_equal(plan.profiles[0].levels, [1, 2, 3])
    assert plan.profiles[0].change_times.dtype == np.float64
    assert (plan.censoring.time, plan.allocation.tolist()) == (9, [1])
    assert aj.Ramp(2).limit == np.inf
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.censoring = None
    assert repr(pickle.loads(pickle.dumps(plan))) == repr(plan)
    assert jax.tree.map(lambda x: 2 * x, plan).censoring.time == 18


@pytest.mark.parametrize(
    ("profile", "times", "stresses", "areas"),
    [
        (aj.Constant(3), [2], [3], [6]),
        (aj.Step([1, 9, 4, 2], [2, 2, 3]), [1, 2, 2.5, 5], [1, 1, 4, 2], [1, 2, 4, 10]),
        (aj.Ramp(2, start=1, limit=5), [1, 4], [3, 5], [2, 16]),
        (aj.Ramp(-1, start=5, limit=3), [1, 4], [4, 3], [4.5, 14]),
        (aj.PiecewiseLinear([0, 2, 2, 4], [0, 2, 6, 4]), [1, 3, 5], [1, 5, 4], [0.5, 7.5, 16]),
    ],
)
def test_stress_and_its_integral(profile, times, stresses, areas):
    assert_allclose(profile.stress(times), stresses)
    assert_allclose(profile.integrate(lambda stress: stress, times), areas, rtol=1e-12)


def test_each_stress_of_a_ramp_stops_at_its_own_limit():
    ramp = aj.Ramp({"a": 1, "b": 2}, start={"c": 7}, limit={"a": 5, "b": 4})
    found = ramp.stress([1, 3, 9])
    assert_allclose([found[name] for name in "abc"], [[1, 3, 5], [2, 4, 4], [7, 7, 7]])


def test_levels_may_be_dicts_of_lists_or_lists_of_dicts():
    one = aj.Step({"a": [1, 2], "b": 5}, [3])
    assert repr(one) == repr(aj.Step([{"a": 1, "b": 5}, {"a": 2, "b": 5}], [3]))


def test_a_steep_ramp_is_integrated_accurately():
    assert_allclose(aj.Ramp(1.0).integrate(jnp.exp, 60.0), np.expm1(60), rtol=1e-10)
    assert_allclose(aj.Ramp(1.0).integrate(lambda s: s**-0.5, 4.0), 4, rtol=1e-10)


def test_intervals_set_the_kind_of_each_row():
    data = aj.LifeData.from_intervals([0, 2, 3, 4], [1, 2, 5, np.inf], stress=1)
    assert data.failed.tolist() == [True, True, True, False]
    assert aj.LifeData([1, 2], failed=[1, 0]).upper.tolist() == [1, np.inf]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: aj.Step([1, 2, 3], [5]), "need 2 change_times"),
        (lambda: aj.Constant(aj.Free()), "needs bounds"),
        (lambda: aj.Constant("hot"), "numeric"),
        (lambda: aj.Constant(np.nan), "finite"),
        (lambda: aj.Ramp(1, start=5, limit=2), "away from its limit"),
        (lambda: aj.PiecewiseLinear([1, 2], [1, 2]), "must be 0"),
        (lambda: aj.TypeII(12), "not a count"),
        (lambda: aj.TypeI(0), "positive"),
        (lambda: aj.Inspections([5, 2]), "out of order"),
        (lambda: aj.Plan(aj.Constant(1), aj.TypeI(3)), "by name"),
        (lambda: aj.Plan([aj.Constant(1)] * 2, censoring=[aj.TypeI(3)]), "1 schemes for 2"),
        (lambda: aj.Plan([aj.Constant(1), aj.Constant({"a": 1})]), "same stresses"),
        (lambda: aj.LifeData([1, 2], stress=[1, 2, 3]), "3 entries"),
        (lambda: aj.LifeData([1, 2], stress=[aj.Ramp(1), aj.Ramp(2)]), "group="),
        (lambda: aj.LifeData([1, 2], stress=[aj.Ramp(1)] * 2, group=[1, 2]), "from 0 to 1"),
        (lambda: aj.LifeData.from_intervals([3], [2]), "upper is 2"),
        (lambda: aj.LifeData(np.array([30], "timedelta64[ns]")), "dates or durations"),
        (lambda: aj.LifeData([1, 2, 3, 4], stress=np.eye(2)), "dict of columns"),
        (lambda: aj.LifeData([]), "non-empty"),
        (lambda: aj.Step(np.ones(1001), np.ones(1000)), "limit of 1,000"),
        (lambda: aj.LifeData(np.broadcast_to(1.0, 20_000_001)), "limit of 20,000,000"),
    ],
)
def test_malformed_input_is_refused(make, words):
    with pytest.raises(aj.InputError, match=words):
        make()
