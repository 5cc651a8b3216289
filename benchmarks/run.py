"""Run the benchmarks on JAX's default device: python benchmarks/run.py [NAME ...]

The names are first_calls, waits, plans, fits, events, degradation, many_parameters,
lane_iterations, reading and scaling, which run by default, and long_waits, rewrites, quadrature,
rough_information, gamma_accuracy, widths, floors, fit_audit, event_audit, search_audit,
stress_audit, criteria_audit, degradation_audit, own_fits and bound_coverage.
Each ratio is to a peer in the same run. The exit code is 1 if a goal is not met.
"""

import importlib
import os
import sys

# New processes must find room on a GPU that this one also uses.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# First calls are timed with nothing cached.
os.environ["ALTJAX_CACHE_DIR"] = ""

import jax
import timing

import altjax as aj

if __name__ == "__main__":
    aj.enable_x64()
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    usual = "first_calls", "waits", "plans", "fits", "events", "degradation"
    for name in sys.argv[1:] or (
        *usual,
        "many_parameters",
        "lane_iterations",
        "reading",
        "scaling",
    ):
        importlib.import_module(name).main()
    sys.exit(bool(timing.SHORTFALLS))
