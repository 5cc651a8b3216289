import optax
import pytest
from numpy.testing import assert_allclose

import altjax as aj

MODEL = aj.Model(aj.Exponential(), aj.LogLinear())
VALUES = {"intercept": 9.2, "slope": -0.2}
STEPS = aj.Plan(aj.Step([15, 30], aj.Free()), censoring=aj.TypeI(150))


@pytest.mark.parametrize(
    "make",
    [optax.adam, optax.lbfgs],
    ids=["adam", "with a line search"],
)
@pytest.mark.slow
def test_an_optimiser_written_in_the_call_compiles_once_at_any_rate(make, compilations):
    expected = aj.optimize(MODEL, VALUES, STEPS, aj.DOptimal()).value
    for rate in 0.02, 0.03:
        compilations.clear()
        found = aj.optimize(MODEL, VALUES, STEPS, aj.DOptimal(), optimizer=make(rate))
        assert_allclose(found.value, expected, rtol=1e-9)
    assert not compilations
