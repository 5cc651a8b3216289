"""What a JAX user waits for, with altjax and with the hand-written search of jax_plans.py.

Each job runs in a new process with nothing cached, and the two take turns.
"""

import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy_plans
import numpy_ramps
from timing import judged, new_process, seconds, timed

SWEEP_ROWS, GRADIENT_ROWS = 2048, 32
# The most that altjax should take, as multiples of the peer's first call and of its later ones.
GOALS = {
    "steps, sweep": (1.75, 0.75),
    "own, sweep": (2.5, 2),
    "ramp, sweep": (2, 2),
    "steps, gradient": (2.5, 2),
    "ramp, gradient": (3, 4),
}


def solvers(tool: str, kind: str) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """The least variance as a function of planning values, and a sweep of it."""
    if tool == "jax":
        import jax_plans

        kind = "ramp" if kind == "ramp" else "steps"
        return jax_plans.BEST[kind], jax_plans.sweeper(kind)
    import plans

    import altjax as aj

    model = plans.own_model() if kind == "own" else None
    plan = plans.ramp_plan if kind == "ramp" else plans.step_planner(model)

    def best(params: Any) -> Any:
        return plan(params).value

    return best, lambda values: aj.sweep(best, values, progress=False)


def measure(tool: str, job: str) -> None:
    jax.config.update("jax_enable_x64", True)
    kind, use = job.split(", ")
    best, sweep = solvers(tool, kind)
    draw = (numpy_ramps if kind == "ramp" else numpy_plans).planning_values
    values = draw(SWEEP_ROWS if use == "sweep" else GRADIENT_ROWS, seed=5)
    step = jax.jit(jax.grad(lambda params: jnp.sum(jnp.log(jax.vmap(best)(params)))))
    first, later, answers = timed(
        lambda: sweep(values) if use == "sweep" else step(values)["shape"]
    )
    print(json.dumps([first, later, np.asarray(answers)[:GRADIENT_ROWS].tolist()]))


def main(repeats: int = 3) -> None:
    for job, goals in GOALS.items():
        programs = [f"import waits; waits.measure({tool!r}, {job!r})" for tool in ("altjax", "jax")]
        runs = [[json.loads(new_process(text)[1]) for text in programs] for _ in range(repeats)]
        ours, theirs = np.median([[result[:2] for result in run] for run in runs], axis=0)
        gap = np.abs(np.divide(*(result[2] for result in runs[0])) - 1).max()
        for call, mine, peer, goal in zip(("first", "later"), ours, theirs, goals, strict=True):
            verdict = judged(job, mine <= goal * peer and gap < 1e-4)
            print(
                f"{job}, {call} call: {seconds(mine)}; jax_plans.py {seconds(peer)}; "
                f"ratio {mine / peer:.2f}, goal {goal}; answers within {gap:.0e}: {verdict}",
                flush=True,
            )
