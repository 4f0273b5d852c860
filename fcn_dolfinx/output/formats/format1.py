"""Checkpoints of format 1, and how their physics becomes the keys of format 2."""

import math

import numpy as np

from .format3 import Keys


def described(stored: Keys) -> Keys:
    kept = "t_end stated_t_end options parameters method model columns frames"
    run = {"t": stored["loop"]["t"], "keeps_balance": False}
    return run | {name: stored[name] for name in kept.split()}


def upgraded(stored: Keys, arrays: Keys) -> Keys:
    loop, steps = stored["loop"], stored["loop"]["steps"]
    new = {"t": loop["t"], "step_count": loop["step_count"]}
    new |= {"fields": arrays["fields"], "reported": arrays["fields"]}
    new |= zip(
        ("flux", "inflow", "ledger.through_fixed", "ledger.lag"), loop["ledger"], strict=True
    )
    new["ledger.last_step"] = [new["inflow"], 0.0]  # A size of 0 means that it is unknown.
    new["rate"] = np.zeros_like(new["inflow"])  # It has no column for it.
    if "correction" in loop:
        new["start.fluxes"], new["start.residual"] = loop["correction"], arrays["correction"]
    for k, past in enumerate(loop["past"]):
        # Its release took the modes' spacing and the number of slow ones for granted.
        new[f"history.{k}.modes"] = past["modes"] and [*past["modes"], 0.36, 10]
        new[f"history.{k}.step_sizes"], new[f"history.{k}.rows"] = (
            past["sizes"],
            arrays[f"history{k}"],
        )
        new |= {
            f"history.{k}.{name}": past[name] for name in ("folded_time", "continues", "inflow")
        }
    if "control" not in loop:
        last = [steps[name] for name in ("size", "end", "since_start", "age", "start")]
        return new | {"grid.last_step": last, "grid.part": math.inf}
    start = steps["start"] if steps["since_start"] else -math.inf  # A start was always made anew.
    return new | {
        "adaptive.position": [steps["t"], start, steps["age"], steps["since_start"]],
        "adaptive.size": steps["size"],
        "adaptive.scouts": steps["scouts"],
        "pass.error": loop["control"]["worst"] * stored["method"]["tol"],
        "pass.number": 1,
        "pass.growth": None,
        "pass.bound": 1.0,
    }
