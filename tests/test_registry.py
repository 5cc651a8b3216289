"""Generic tests of every part in registry.py, on the cases that covering.py chooses.

With ALTJAX_TEST_EVERY_PAIR=1, the slow cases cover every pair of entries.
"""

import dataclasses
import importlib
import inspect
import os
import pickle
import pkgutil

import covering
import jax
import numpy as np
import pytest
import registry
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import altjax as aj

EVERY_PAIR = os.environ.get("ALTJAX_TEST_EVERY_PAIR") == "1"
QUICK, SLOW = covering.chosen_cases(EVERY_PAIR)
ENTRIES = [entry for entries in registry.TABLES.values() for entry in entries]

# Tests are simulated until the information on each parameter has this relative standard error, so
# that an error of 10% lies almost 7 standard errors away.
STANDARD_ERROR = 0.015
# A normal deviate exceeds this with probability 7e-6, and the cases make about 1,000 comparisons.
DEVIATIONS = 4.5
BATCH, MOST_BATCHES = 500, 400
# Added to the information's correlation matrix, since a plan need not identify every parameter.
RIDGE = 1e-5


@pytest.fixture(
    scope="module",
    params=[*QUICK, *(pytest.param(entries, marks=pytest.mark.slow) for entries in SLOW)],
    ids=covering.label,
)
def case(request):
    yield registry.build(request.param)
    if EVERY_PAIR:
        jax.clear_caches()  # A process can map only so many compiled kernels.


def information(model, params, plan, method="hazard"):
    return np.asarray(aj.fisher_information(model, params, plan, method=method))


def sampler(case):
    """A function from a seed to the scores of `BATCH` tests and their estimates of the information.

    Whole tests are independent under any censoring, though their units may not be. The estimate is
    the outer product of the score, which takes about 10,000 tests. Where tests must be large and
    their units are expensive, it is the observed information, which has the same mean and takes
    a few hundred.
    """
    names = case.model.parameter_names
    vector, unravel = ravel_pytree([np.asarray(case.params[name], float) for name in names])
    by_hessian = case.censoring.large_sample and case.cost > case.censoring.cost

    def one_test(key):
        data = aj.simulate(key, case.model, case.params, case.plan, case.units)

        def log_likelihood(vector):
            params = dict(zip(names, unravel(vector), strict=True))
            return aj.log_likelihood(case.model, params, data)

        if by_hessian:
            score, derivative = jax.linearize(jax.grad(log_likelihood), vector)
            return score, -jax.vmap(derivative)(np.eye(len(vector)))
        score = jax.grad(log_likelihood)(vector)
        return score, score[:, None] * score[None, :]

    return jax.jit(lambda seed: jax.vmap(one_test)(jax.random.split(jax.random.key(seed), BATCH)))


def whitening(matrix):
    """W such that W @ matrix @ W.T is the identity, but for directions without information.

    Parameters such as an intercept and an activation energy are nearly collinear, so a comparison
    of the raw entries would miss a large error in the direction that matters.
    """
    scales = np.sqrt(np.diag(matrix))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    return (vectors / np.sqrt(values + RIDGE)).T / scales


def standard_error(samples):
    return samples.std(axis=0) / np.sqrt(len(samples))


def assert_mean(samples, expected, allowance, what):
    gap = np.abs(samples.mean(axis=0) - expected)
    limit = DEVIATIONS * standard_error(samples) + allowance
    assert np.all(gap < limit), f"{what} is off by {np.max(gap / limit):.2f} times the tolerance."


def test_the_score_has_mean_zero_and_the_information_as_its_variance(case):
    expected = case.units * information(case.model, case.params, case.plan)
    sample, batches = sampler(case), []
    for seed in range(MOST_BATCHES):
        scores, estimates = map(np.asarray, sample(seed))
        assert np.all(np.isfinite(scores)) and np.all(np.isfinite(estimates))
        batches.append((scores, estimates))
        diagonals = np.concatenate([np.diagonal(batch, axis1=1, axis2=2) for _, batch in batches])
        if np.all(standard_error(diagonals) < STANDARD_ERROR * diagonals.mean(axis=0)):
            break
    else:
        pytest.fail("The score's tails are too heavy for a precise test: change the example.")
    scores, estimates = map(np.concatenate, zip(*batches, strict=True))
    # Directions without information have no sampling error, only that of the quadrature.
    allowance = 1e-3 + case.censoring.large_sample / case.censoring.units
    for transform in np.diag(np.diag(expected) ** -0.5), whitening(expected):
        standardised = transform @ expected @ transform.T
        assert_mean(scores @ transform.T, 0.0, 1e-4, "The mean score")
        assert_mean(transform @ estimates @ transform.T, standardised, allowance, "The information")


def test_both_methods_give_the_same_information(case):
    given = case.model, case.params, case.plan
    by_hazard, by_hessian = information(*given), information(*given, "hessian")
    scales = np.sqrt(np.diag(by_hazard))
    assert np.max(np.abs(by_hessian - by_hazard) / np.outer(scales, scales)) < 1e-7


def copies(thing, functions, folder):
    """The thing after saving and loading, and after pickling unless it holds a lambda."""
    aj.save(folder / "saved.json", thing)
    yield aj.load(folder / "saved.json", functions=functions)
    if all(function.__name__ != "<lambda>" for function in functions.values()):
        yield pickle.loads(pickle.dumps(thing))


def test_a_saved_or_pickled_case_gives_the_same_information(case, tmp_path):
    given = case.model, case.params, case.plan
    for copy in copies(given, case.functions, tmp_path):
        # A later call may be compiled differently, which changes the last digits.
        assert_allclose(information(*copy), information(*given), rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_each_part_saves_loads_and_pickles(entry, tmp_path):
    case = registry.build(registry.simplest_with({entry.name}))
    assert set(case.params) == set(case.model.parameter_names)
    given = case.model, case.params, case.plan
    for model, params, plan in copies(given, case.functions, tmp_path):
        assert model.parameter_names == case.model.parameter_names
        assert repr((model, plan)) == repr((case.model, case.plan))
        assert classes_in((model, plan)) == classes_in((case.model, case.plan))
        leaves = jax.tree.leaves((model, params, plan)), jax.tree.leaves(given)
        for copied, original in zip(*leaves, strict=True):
            assert_array_equal(copied, original)


@pytest.mark.parametrize(
    "exclusion",
    [exclusion for exclusion in registry.EXCLUSIONS if exclusion.message],
    ids=lambda exclusion: "-".join(sorted(exclusion.names)),
)
@pytest.mark.slow
def test_the_library_refuses_what_the_registry_says_it_does(exclusion):
    with pytest.raises((aj.InputError, aj.SolveError), match=exclusion.message):
        case = registry.build(registry.simplest_with(exclusion.names))
        information(case.model, case.params, case.plan)
        aj.simulate(jax.random.key(0), case.model, case.params, case.plan, 200)


def test_every_entry_has_a_name_of_its_own_and_a_case():
    names = {entry.name for entry in ENTRIES}
    assert len(names) == len(ENTRIES)
    assert all(exclusion.names <= names for exclusion in registry.EXCLUSIONS)
    assert {entry.name for entries in QUICK + SLOW for entry in entries.values()} == names


# One exported member of each family of parts. Its base class is found from it, wherever that lives.
FAMILIES = {
    "AbstractModel": aj.Model,
    "AbstractDistribution": aj.Weibull,
    "AbstractRelation": aj.LogLinear,
    "AbstractExposure": aj.CumulativeExposure,
    "AbstractProfile": aj.Constant,
    "AbstractCensoring": aj.TypeI,
    "AbstractProcess": aj.WienerProcess,
}
BASES = tuple(
    next(base for base in member.__mro__ if base.__name__ == name)
    for name, member in FAMILIES.items()
)
# These exist only within a computation, so no model or plan holds one.
INTERNAL = {"Complete", "Crossing", "EqualFractions", "ProfileAt", "Varied"}


def classes_in(thing):
    """The class of the thing and of everything that it holds."""
    if dataclasses.is_dataclass(thing):
        children = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    elif isinstance(thing, dict):
        children = thing.values()
    else:
        children = thing if isinstance(thing, list | tuple) else ()
    classes = {type(thing)} if type(thing).__module__.startswith("altjax") else set()
    return classes.union(*map(classes_in, children))


def descendants(base):
    return {base}.union(*map(descendants, base.__subclasses__()))


def unregistered_parts():
    """The names of the library's concrete parts that no entry holds."""
    for module in pkgutil.walk_packages(aj.__path__, "altjax."):
        importlib.import_module(module.name)
    exported = {value for value in vars(aj).values() if inspect.isclass(value)}
    parts = {
        part
        for part in {aj.Interaction}.union(*map(descendants, BASES))
        if part.__module__.startswith("altjax.") and not inspect.isabstract(part)
        # A private or abstract class with subclasses only holds what they share.
        if part in exported
        or not (part.__name__.startswith(("_", "Abstract")) and part.__subclasses__())
    }
    for entry in ENTRIES:
        case = registry.build(registry.simplest_with({entry.name}))
        parts -= classes_in((case.model, case.plan))
    return {part.__name__ for part in parts - set(BASES)}


def test_every_part_is_registered():
    assert unregistered_parts() == INTERNAL, "Add an entry for a new part to tests/registry.py."


@pytest.mark.parametrize("parent", FAMILIES.values(), ids=list(FAMILIES))
def test_a_new_part_is_noticed(parent):
    new_part = type("NewPart", (parent,), {"__module__": "altjax.new_part"})
    try:
        assert "NewPart" in unregistered_parts()
    finally:
        # The class outlives this test until it is collected, and must not count as the library's.
        new_part.__module__ = __name__
