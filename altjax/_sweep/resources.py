"""The devices and the threads that a sweep uses."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from altjax._core import limits
from altjax._core.precision import whole_number
from altjax._core.status import InputError

Devices = tuple[jax.Device, ...]

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def default_device() -> jax.Device:
    """Return the device on which JAX puts a new array."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def spans_processes(devices: Devices) -> bool:
    return len({device.process_index for device in devices}) > 1


def allotted(devices: Sequence[jax.Device] | None, workers: int | None) -> tuple[Devices, int]:
    """Return a sweep's devices, and the number of threads that each feed all of them.

    XLA runs a loop on one core of a CPU, so each core needs a thread or a device of its own.
    """
    chosen = tuple(jax.devices(default_device().platform)) if devices is None else checked(devices)
    on_cpu = chosen[0].platform == "cpu"
    if workers is None:
        if spans_processes(chosen):  # their calls must come in one order
            return chosen, 1
        # On an accelerator, one thread prepares a block while another's block runs.
        return chosen, -(-usable_cores() // len(chosen)) if on_cpu else 2
    count = whole_number(workers, "workers")
    limits.enforce(count, limits.WORKERS, "workers", "Leave it out, for one on each core.")
    if spans_processes(chosen):
        raise InputError(
            "A sweep over several processes has one thread for each device. Leave out workers=, "
            "or keep to this process with devices=jax.local_devices()."
        )
    if not on_cpu:
        return chosen, count
    if devices is not None and count < len(chosen):
        raise InputError(
            f"Each CPU device takes a thread, so {len(chosen)} devices need at least as many "
            f"workers, not {count}."
        )
    if count < len(chosen):
        chosen = tuple(dict.fromkeys((default_device(), *chosen)))[:count]
    return chosen, count // len(chosen)


def checked(devices: Sequence[jax.Device]) -> Devices:
    """Return the devices as a tuple, if one sweep can use them together."""
    try:
        chosen = tuple(devices)
    except TypeError:
        chosen = ()
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise InputError(
            f"devices must be a list of devices, such as jax.devices()[:1], not {devices!r:.80}."
        )
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise InputError("devices must list each device once, and all must be of one platform.")
    if not any(device.process_index == jax.process_index() for device in chosen):
        raise InputError("devices must include a device of this process.")
    return chosen


def visible_cores() -> int:
    """Return the number of cores on which this process may run."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def usable_cores() -> int:
    """Return the number of cores that this process has the quota to keep busy."""
    return min([visible_cores(), *map(math.ceil, _quotas())])


def _quotas() -> Iterator[float]:
    """Yield the CPU quota, in cores, of this process's control group and of each group above it.

    A container often sees its own group at the root, under whatever path the process is listed.
    """
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except (OSError, ValueError):
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:  # cgroup v2
            roots, files = [_CGROUPS], ["cpu.max"]
        elif "cpu" in controllers.split(","):  # cgroup v1
            roots = [_CGROUPS / controllers, _CGROUPS / "cpu"]
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (root / part for root in roots for part in (group, *group.parents)):
            # A group without a limit has a quota of "max" or -1.
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in files)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    yield quota / period
