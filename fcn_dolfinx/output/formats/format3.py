"""Checkpoints of format 3, and how their state becomes one of format 4.

Their keys are paths such as `loop.integrator.main.terms.0.past.z`. Only the physics carries over.
"""

from typing import Any

import numpy as np

from ...memory.convolution import Kernels
from ...memory.modes import Modes
from ...parallel import total
from ...system.system import MeshSystem

type Keys = dict[str, Any]


def upgraded(old: Keys, system: MeshSystem) -> dict[str, Any]:
    progress = {"on_basis": False, "bound": 1.0, "passes": 1, "error": 0.0, "ahead": 0.0}
    progress |= _under(old, "loop.progress.")
    scheme, position = _under(old, "loop.integrator."), _position(_under(old, "loop.steps."))
    state = None
    if "main.fields" in scheme and position:
        state = position | _radau(scheme, system)
    elif "fields" in scheme and position and not progress["ahead"]:
        state = position | _multistep(scheme, system, position["last_step"][1])
    return {
        "t": old["now.t"],
        "fields": {"nodes": old["now.fields"]},
        "step_count": old["step_count"],
        "progress": progress | ({} if state else {"ahead": 0.0}),
        "state": state,
    }


def _under(old: Keys, path: str) -> Keys:
    return {key.removeprefix(path): value for key, value in old.items() if key.startswith(path)}


def _position(steps: Keys) -> dict[str, Any] | None:
    """None before the first step."""
    if "part" in steps:
        last = [steps[f"last.{name}"] for name in ("size", "end", "since_start", "age", "start")]
        return {"last_step": last, "next_size": steps["part"]} if last[1] else None
    if not (steps.get("t") or steps.get("age")):
        return None
    t, start = steps["t"], steps["start"]
    last = [0.0, t, steps["since_start"] - 1, steps["age"], start]
    if start < 0 or start < t == steps.get("corner"):
        last = [0.0, t, -1, 0.0, t]
    return {"last_step": last, "next_size": steps["size"]}


def _modes(past: Keys) -> Modes:
    if "modes.first" not in past:
        return past.get("modes") or Modes.with_fast()  # As format 2's migration leaves them.
    first, stop, spacing, slow = (past[f"modes.{name}"] for name in Modes._fields[:-1])
    return Modes(first, stop, spacing, slow, tuple(_under(past, "modes.fast.").values()))


def _past(
    kernels: Kernels, nodal: Keys, sides: Keys, shape: tuple[int, ...], mask: Any = 1
) -> Keys:
    """Two memories become one. `shape` is (species, nodes, sides), and `mask` picks sides."""
    modes, (species, nodes, columns) = _modes(nodal or sides), shape
    record = {"modes": modes, "resolution": (nodal or sides).get("last_step", 0.0)}
    for name in ("z", "carried"):
        at_sides = np.array(sides.get(name, []), dtype=float)
        if at_sides.size and at_sides.shape[0] != species:  # It had a row for each side.
            at_sides = at_sides.reshape(species, columns, -1).mT
        count = nodal[name].shape[1] if name in nodal else at_sides.size // (species * columns or 1)
        count = count if name == "z" else int(bool(kernels.inner))
        if not at_sides.size or not count:
            at_sides = np.zeros((species, count, columns))
        elif name == "z" and (own := _modes(sides)) != modes:
            from scipy.interpolate import CubicSpline  # A mode is smooth in the log of its rate.

            at_sides = CubicSpline(np.log(own.rates), at_sides, 1)(np.log(modes.rates))
        at_nodes = nodal.get(name, np.zeros((species, count, nodes)))
        record[name] = {"nodes": at_nodes, "sides": mask * at_sides}
    inner = _under(nodal, "inner.0."), _under(sides, "inner.0.")
    return record | {"inner": kernels.inner and _past(kernels.inner, *inner, shape, mask)}


def _radau(old: Keys, system: MeshSystem) -> dict[str, Any]:
    terms, sides = system.terms, system.sides
    shape = *system.space.shape, system.constraints.columns

    def solution(own: Keys) -> dict[str, Any]:
        offsets, pasts, held = np.zeros_like(terms.before), {}, own["fields"] @ sides.capacities
        for k in np.flatnonzero(~terms.is_plain).tolist():
            offsets[k, ..., : shape[1]] = own.get(f"terms.{k}.offset", 0)
            offsets[k, ..., shape[1] :] = own.get(f"fluxes.{k}.offset", 0)
            path, mask = f"fluxes.{k}.past.", 1
            if terms.is_store[k]:
                if not (operand := system.operands.each[k]).is_linear:  # Its linear part has moved.
                    moved = operand.nonlinear([0.0], own["fields"]) - offsets[k, ..., : shape[1]]
                    offsets[k, ..., : shape[1]] += moved
                    held += sides.instants[k] * moved.sum(axis=2, keepdims=True)
                path, mask = "inflow_past.", sides.stores[k] * ~sides.is_per_time
            nodal, kernels = _under(own, f"terms.{k}.past."), Kernels(terms.kernels[k], 0.0)
            pasts[str(k)] = _past(kernels, nodal, _under(own, path), shape, mask)
        entered = (sides.stores * sides.instants).sum(axis=0) * _array(own["inflow"], shape)
        return {
            "fields": {"nodes": own["fields"]},
            "offsets": {"nodes": offsets[..., : shape[1]], "sides": offsets[..., shape[1] :]},
            "pasts": pasts,
            "amounts": np.dstack([total(system.comm, held), entered]) + old.get("rest", 0),
        }

    main, companion = _under(old, "main."), _under(old, "companion.")
    peaks = np.maximum(system.norms(system.initial), system.norms(main["fields"]))
    stored = np.array(old.get("sizes.gauges.largest", 0 * peaks))
    stored[..., 0] /= np.sqrt(system.norms.volume)
    peaks = np.pad(np.maximum(peaks, stored), ((0, 0), (0, 0), (0, 2 * shape[2])))
    return dict.fromkeys(["trend", "predictor", "curves", "control"]) | {
        "solution": solution(main),
        "companion": solution(companion if "fields" in companion else main),
        "scales": np.array([peaks, peaks, 0 * peaks]),
        "predicted": np.zeros((shape[0], 1, 1)),
    }


def _multistep(old: Keys, system: MeshSystem, t: float) -> dict[str, Any]:
    species, nodes, columns = shape = *system.space.shape, system.constraints.columns
    histories = {}
    for k in range(species):
        own, layout = _under(old, f"histories.{k}."), _under(old, f"histories.{k}.layout.")
        rows = own["rows"][:, 0] if own["rows"].ndim > 2 else own["rows"]  # Without their errors.
        histories[str(k)] = layout | {
            "modes": _modes(layout)[:-1] if layout["folded_time"] else None,
            "rows": {"nodes": rows, "sides": np.reshape(own["inflow"], (len(rows), columns))},
        }
    by_side = ("flux", "inflow", "rate", "held", "entered")
    ledger: dict[str, Any] = {name: _array(old[f"fluxes.{name}"], shape) for name in by_side}
    ledger |= {"lag": np.array(old["fluxes.lag"]), "size": old["fluxes.size"], "t": t}
    past = _past(Kernels([], 0.0), {}, _under(old, "uptake.past."), (species, 0, 1 + columns))
    ledger |= {
        "jumped": _array(old["jumped"], shape),
        "uptake": np.zeros((species, 1, 1 + columns)) + old.get("uptake.total", 0),
        "past": past | {name: {"sides": past[name]["sides"]} for name in ("z", "carried")},
    }
    imbalance = {name: _array(old.get(f"imbalance.{name}"), shape) for name in ("stated", "held")}
    imbalance["nodes"] = old.get("imbalance.residual", np.zeros((species, 1, nodes)))
    fields = {"nodes": old["fields"]}
    return {"fields": fields, "histories": histories, "imbalance": imbalance, "ledger": ledger}


def _array(by_side: Any, shape: tuple[int, ...]) -> np.ndarray:
    """JSON has lost the shape of an empty one."""
    zeros = np.zeros((shape[0], 1, shape[2]))
    return zeros if by_side is None else np.reshape(by_side, zeros.shape)
