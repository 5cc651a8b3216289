import contextlib
import gc
import importlib
import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

import altjax as aj
from altjax._compile import accelerator, backends

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests trace their own functions too, and altjax pauses the collector only within its calls.
gc.set_threshold(100_000, 50, 100)
aj.enable_x64()
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Else it also draws the literals of whichever modules are loaded, and no seed would fix examples.
with contextlib.suppress(ImportError):
    importlib.import_module("hypothesis.internal.conjecture.providers").is_local_module_file = (
        lambda _: False
    )


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="run no call on the NumPy backend")


def pytest_configure(config):
    """The workers of one run share a cache of their own. Only slow tests optimise tuned code."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["ALTJAX_CACHE_DIR"] = folder.name
    if config.option.compiled:
        accelerator.translated = lambda traced: None
    flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    os.environ.setdefault("XLA_FLAGS", flags)
    if config.option.markexpr == "not slow":
        accelerator.TUNED["xla_backend_optimization_level"] = 0


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: _COMPILED.append(more) if "backend_compile" in event else None
)


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one for each program made, with no disk and one tier."""

    def in_numpy(jitted, args, make=accelerator._in_numpy):
        if tier := make(jitted, args):
            _COMPILED.append({"fun_name": f"jit({jitted.__name__})", "numpy": True})
        return tier

    monkeypatch.setattr(accelerator, "_in_numpy", in_numpy)
    monkeypatch.setenv("ALTJAX_CACHE_DIR", "")
    monkeypatch.setattr(accelerator, "_OPTIMISED_COST", 1e9)
    _COMPILED.clear()
    return _COMPILED


@pytest.fixture
def accelerated(monkeypatch):
    """For a test of the accelerator itself, whichever backend the other tests use."""
    monkeypatch.setenv("ALTJAX_BACKEND", "accelerated")


@pytest.fixture(autouse=True)
def warn_of_every_accelerator_failure():
    """Only the first failure warns, and a warning is what fails a test."""
    yield
    backends._failures.clear()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """A process can map only so many compiled kernels."""
    yield
    jax.clear_caches()
