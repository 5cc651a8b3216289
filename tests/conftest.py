import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import altjax as aj

os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes millions of short-lived objects, and the default collector spends a tenth of it.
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


def pytest_configure(config):
    """The quick tests wait mostly for the compiler. The slow ones run on fully optimised code."""
    if config.option.markexpr == "not slow":
        flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        os.environ.setdefault("XLA_FLAGS", flags)


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: _COMPILED.append(more) if "backend_compile" in event else None
)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    _COMPILED.clear()
    return _COMPILED


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """A process can map only so many compiled kernels."""
    yield
    jax.clear_caches()
