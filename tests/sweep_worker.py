"""One process of a sweep over several devices: sweep_worker.py PORT PROCESSES RANK DEVICES"""

import sys

import jax
import numpy as np

import altjax as aj

port, processes, rank, devices = map(int, sys.argv[1:])
aj.enable_x64()
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=processes,
        process_id=rank,
        cluster_detection_method="deactivate",
    )

model = aj.Model(aj.Exponential(), aj.LogLinear())
template = aj.Plan(aj.Step([15, 30], aj.Free()), censoring=aj.TypeI(150))


def best(params):
    found = aj.optimize(model, params, template, aj.DOptimal())
    return found.value, found.plan.profiles[0].change_times, found.status


inputs = aj.grid(intercept=[*np.linspace(8, 10, 36), np.nan], slope=[-0.25, -0.2, -0.15])
spread, alone = aj.sweep(best, inputs), aj.sweep(best, inputs, devices=jax.local_devices()[-1:])
for found, expected in zip(spread, alone, strict=True):
    np.testing.assert_allclose(found, expected, rtol=1e-9)
assert np.count_nonzero(spread[2]) == 3
print(f"equal on {jax.device_count()} devices")
