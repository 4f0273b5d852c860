"""Checkpoints of formats 1 to 3, and how their physics becomes the state of format 4.

Format 1 is a tree, and has only the paper's family. Formats 2 and 3 are flat, with keys such as
`loop.integrator.main.terms.0.past.z`. They have one memory for the nodes and another for the sides.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...memory.convolution import Kernels
from ...memory.modes import Modes
from ...model.columns import Column
from ...parallel import total
from ...system.system import MeshSystem

type Keys = dict[str, Any]

_FIRST_PASS = {"on_basis": False, "bound": 1.0, "passes": 1, "error": 0.0, "ahead": 0.0}
_STEP = ("size", "end", "since_start", "age", "start")


def described(stored: Keys) -> Keys:
    """The fields of a `SavedRun`, among others, from format 1 or 2."""
    if stored["format"] == 1:
        return stored | {"t": stored["loop"]["t"], "keeps_balance": False}
    # The memory of what the velocity made or took out cannot be carried over.
    held, _, leaked = stored["state"].get("accounts.totals", [None, None, None])
    is_whole = held is not None and np.abs(leaked).max() <= 1e-9 * np.abs(held).max()
    return stored["run"] | {"keeps_balance": bool(is_whole)}


def corrected_rows(rows: np.ndarray, columns: list[Column], system: MeshSystem) -> np.ndarray:
    """In format 2, amounts lacked the coefficient of an order 1 unless the fluxes were per time."""
    rows, sides = rows.reshape(-1, len(columns)).copy(), system.sides
    for values, (kind, species, _) in zip(rows.T, columns, strict=True):
        if kind in ("amount", "entered", "rate") and not sides.is_per_time[species]:
            values *= sides.instants[system.terms.is_store.argmax(), species].item()
    return rows


def from_format_1(old: Keys, system: MeshSystem) -> Keys:
    loop, steps = old["loop"], old["loop"]["steps"]
    if "control" in loop:
        steps["age"] *= bool(steps["t"])
        position = _adaptive(steps, is_starting=steps["scouts"] or not steps["since_start"])
    else:
        position = _fixed([steps[name] for name in _STEP], np.inf)
    ledger = dict(zip(("flux", "inflow", "held", "lag"), loop["ledger"], strict=True))
    # A size of 0 means that the last step is unknown. There was no column for the rate.
    ledger |= {"entered": ledger["inflow"], "size": 0.0, "rate": [], "jumped": _jumped(system)}
    histories = [
        past | {"step_sizes": past["sizes"], "rows": old[f"history{k}"]}
        for k, past in enumerate(loop["past"])
    ]
    imbalance = old.get("correction"), *loop.get("correction", ([], []))
    state = position and _multistep(system, position, old["fields"], histories, ledger, imbalance)
    error = loop["control"]["worst"] * old["method"]["tol"] if "control" in loop else 0.0
    return _record(loop["t"], old["fields"], loop["step_count"], {"error": error}, state)


def from_format_2(old: Keys, system: MeshSystem) -> Keys:
    progress = {}
    if "grid.last_step" in old:
        position = _fixed(old["grid.last_step"], old["grid.part"])
    else:
        t, start, age, count = old["adaptive.position"]
        steps = {"t": t, "start": start, "age": age * bool(t), "since_start": count}
        position = _adaptive(steps | {"size": old["adaptive.size"]}, old["adaptive.scouts"])
        progress = {"bound": min(old["pass.bound"], 1), "passes": old["pass.number"]}
        progress |= {"error": old["pass.error"], "ahead": old["pass.growth"] or 0.0}
    state = position and _state_of_format_2(old, system, position)
    return _record(old["t"], old["reported"], old["step_count"], progress, state)


def _state_of_format_2(old: Keys, system: MeshSystem, position: Keys) -> Keys:
    memories, uptake = _Format2(old, system, t=position["last_step"][1]), np.zeros(())
    if "accounts.totals" in old:  # A run that began in format 1 has none.
        uptake = memories.from_rows(np.reshape(old["accounts.totals"][1], (-1, 1, 1)), stores=1)
    if "main.fields" in old:
        main, companion = memories.solution("main"), memories.solution("shadow")
        return position | _radau(system, main, companion, uptake)
    ledger = _under(old, "ledger.") | {name: old[name] for name in ("flux", "inflow", "rate")}
    ledger["entered"], ledger["size"] = ledger["last_step"]
    ledger |= {"held": ledger["through_fixed"], "jumped": _jumped(system), "uptake": uptake}
    ledger["past"] = memories.past("stores.past.", lambda z: memories.from_rows(z, stores=1))
    histories = [_under(old, f"history.{k}.") for k in range(system.space.species)]
    imbalance = old.get("start.residual"), *old.get("start.fluxes", ([], []))
    return _multistep(system, position, old["fields"], histories, ledger, imbalance)


def from_format_3(old: Keys, system: MeshSystem) -> Keys:
    steps, scheme = _under(old, "loop.steps."), _under(old, "loop.integrator.")
    if "part" in steps:
        state = _fixed([steps[f"last.{name}"] for name in _STEP], steps["part"])
    else:
        state = _adaptive(steps, is_starting=False) if steps else None
    if state and "main.fields" in scheme:
        main, companion = _under(scheme, "main."), _under(scheme, "companion.")
        state |= _radau(system, main, companion, scheme["rest"], scheme["sizes.gauges.largest"])
    elif state:
        ledger = _under(scheme, "fluxes.") | {"past": _under(scheme, "uptake.past.")}
        ledger |= {"jumped": scheme["jumped"], "uptake": scheme["uptake.total"]}
        each = (_under(scheme, f"histories.{k}.") for k in range(system.space.species))
        histories = [history | _under(history, "layout.") for history in each]
        imbalance = tuple(scheme[f"imbalance.{name}"] for name in ("residual", "stated", "held"))
        state = _multistep(system, state, scheme["fields"], histories, ledger, imbalance)
    progress = _under(old, "loop.progress.")
    return _record(old["now.t"], old["now.fields"], old["step_count"], progress, state)


def _record(t: float, fields: np.ndarray, count: int, progress: Keys, state: Keys | None) -> Keys:
    progress = _FIRST_PASS | {"reported": t} | progress
    if not state or ("ledger" in state and progress["ahead"]):  # Only Radau still looks ahead.
        state, progress["ahead"] = None, 0.0
    reported = {"t": t, "fields": {"nodes": fields}, "step_count": count}
    return reported | {"progress": progress, "state": state}


def _under(old: Keys, path: str) -> Keys:
    return {key.removeprefix(path): value for key, value in old.items() if key.startswith(path)}


def _at(path: str, keys: Keys) -> Keys:
    return {path + key: value for key, value in keys.items()}


def _fixed(last_step: list[float], next_size: float) -> Keys | None:
    """Where the steps stand, or None before the first."""
    return {"last_step": last_step, "next_size": next_size} if last_step[1] else None


def _adaptive(steps: Keys, is_starting: bool) -> Keys | None:
    t, start = steps["t"], steps["start"]
    last = [0.0, t, steps["since_start"] - 1, steps["age"], start]
    if is_starting or start < 0 or start < t == steps.get("corner"):
        last = [0.0, t, -1, 0.0, t]
    return {"last_step": last, "next_size": steps["size"]} if t or steps["age"] else None


class _Format2:
    """Its memories, under the keys of format 3."""

    def __init__(self, old: Keys, system: MeshSystem, t: float):
        self._old, self._system, self._t = old, system, t
        self._padded = partial(_padded, system=system)

    def past(self, path: str, convert: Callable[[np.ndarray], np.ndarray], jump: Any = 0) -> Keys:
        """`convert` turns the stored values into the new ones. They lack this `jump` at t = 0."""
        old, new = _under(self._old, path), {}
        if "modes" in old:
            decays = np.exp(-_modes(old).rates * self._t)[:, None]
            z = convert(np.array(old["values"])) + decays * jump
            new = {"modes": old["modes"], "z": z, "last_step": old["last_size"]}
        if "rate" in old:
            new["carried"] = convert(np.array(old["rate"])[:, None])
            new |= _at("inner.0.", self.past(path + "of_rate.", convert))
        return new

    def from_rows(self, values: np.ndarray, stores: int = 0) -> np.ndarray:
        """From a row for each store and side, to a column for all stores and one for each side."""
        count = max(len(equation.boundaries) for equation in self._system.equations)
        values = values.reshape(self._system.space.species, -1, values.shape[1]).mT
        held, sides = np.split(values, [values.shape[2] - count], axis=2)
        return np.dstack([held.sum(axis=2, keepdims=True)] * stores + [self._padded(sides)])

    def solution(self, name: str) -> Keys:
        """The first storage's modes followed u, and not Mu. Each *layer* was a further term."""
        if f"{name}.fields" not in self._old:
            return {}
        system, fields = self._system, self._old[f"{name}.fields"][:, None]
        terms, operands, nodes = system.terms, system.operands, system.space.size
        first, *layers = np.flatnonzero(~terms.is_plain)
        jumps = -terms.before[..., :nodes] * terms.is_store
        overwritten = _at_held_sides(system, system.initial - system.stated)
        new = {"fields": fields, "inflow": _by_side(self._old["inflow"], system) + overwritten}
        new |= _at("inflow_past.", self.past("inflow.past.", self.from_rows, overwritten))
        past = self.past(f"{name}.past.", lambda z: operands.linear(z)[first], jumps[first])
        new |= _at(f"terms.{first}.past.", past)
        loads = operands.loads([self._t])[..., nodes:]
        stated = loads + operands.nonlinear_on_sides([self._t], fields)
        for layer, k in enumerate(layers):
            offset = self._old[f"{name}.{layer}.operand"][:, None] - operands.linear(fields)[k]
            new |= {f"terms.{k}.offset": offset, f"fluxes.{k}.offset": stated[k]}
            new |= _at(f"terms.{k}.past.", self.past(f"{name}.{layer}.past.", np.asarray, jumps[k]))
            new |= _at(f"fluxes.{k}.past.", self.past(f"carried.{layer}.past.", self._padded))
        return new


def _padded(values: np.ndarray, system: MeshSystem) -> np.ndarray:
    """Formats 1 and 2 have no columns for the velocity."""
    missing = system.constraints.columns - values.shape[-1]
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)])


def _by_side(values: Any, system: MeshSystem) -> np.ndarray:
    return _padded(np.reshape(values, (system.space.species, 1, -1)), system)


def _at_held_sides(system: MeshSystem, changes: np.ndarray) -> np.ndarray:
    """The amounts that these changes of the Dirichlet nodes add."""
    added = changes * system.capacities.sum(axis=0)[:, None]
    return total(system.comm, added @ system.sides.tests[..., :-1])


def _jumped(system: MeshSystem) -> np.ndarray:
    """In formats 1 and 2, even Dirichlet values that vary were part of the start."""
    return _at_held_sides(system, system.constrain(0 * system.stated, system.stated, [0.0]))


def _modes(past: Keys) -> Modes:
    """Format 1 takes the spacing and the number of slow modes for granted."""
    numbers = past.get("modes") or [*_under(past, "modes.").values()]
    if not numbers:
        return Modes.with_fast()
    first, stop, spacing, slow, *fast = numbers if len(numbers) > 2 else [*numbers, 0.36, 10]
    return Modes(int(first), int(stop), spacing, int(slow), tuple(map(int, fast)))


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


def _radau(system: MeshSystem, main: Keys, companion: Keys, uptake: Any, largest: Any = 0) -> Keys:
    """`largest` has the peaks of the fields' norms, of which the first is not yet per volume."""
    peaks = np.maximum(system.norms(system.initial), system.norms(main["fields"]))
    largest = largest + 0 * peaks
    largest[..., 0] /= np.sqrt(system.norms.volume)
    room = (0, 0), (0, 0), (0, 2 * system.constraints.columns)
    peaks = np.pad(np.maximum(peaks, largest), room)
    return dict.fromkeys(["trend", "predictor", "curves", "control"]) | {
        "solution": _solution(system, main, uptake),
        "companion": _solution(system, companion or main, uptake),
        "scales": np.array([peaks, peaks, 0 * peaks]),
        "predicted": np.zeros((len(peaks), 1, 1)),
    }


def _solution(system: MeshSystem, old: Keys, uptake: Any) -> Keys:
    terms, sides, nodes = system.terms, system.sides, system.space.size
    shape = *system.space.shape, system.constraints.columns
    offsets, pasts, held = np.zeros_like(terms.before), {}, old["fields"] @ sides.capacities
    at_nodes, at_sides = offsets[..., :nodes], offsets[..., nodes:]
    for k in np.flatnonzero(~terms.is_plain).tolist():
        at_nodes[k], at_sides[k] = old.get(f"terms.{k}.offset", 0), old.get(f"fluxes.{k}.offset", 0)
        path, mask = f"fluxes.{k}.past.", 1
        if terms.is_store[k]:
            if not (operand := system.operands.each[k]).is_linear:  # Its linear part has moved.
                moved = operand.nonlinear([0.0], old["fields"]) - at_nodes[k]
                at_nodes[k] += moved
                held += sides.instants[k] * moved.sum(axis=2, keepdims=True)
            path, mask = "inflow_past.", sides.stores[k] * ~sides.is_per_time
        nodal, kernels = _under(old, f"terms.{k}.past."), Kernels(terms.kernels[k], 0.0)
        pasts[str(k)] = _past(kernels, nodal, _under(old, path), shape, mask)
    entered = (sides.stores * sides.instants).sum(axis=0) * _by_side(old["inflow"], system)
    return {
        "fields": {"nodes": old["fields"]},
        "offsets": {"nodes": at_nodes, "sides": at_sides},
        "pasts": pasts,
        "amounts": np.dstack([total(system.comm, held), entered]) + uptake,
    }


def _multistep(
    system: MeshSystem,
    position: Keys,
    fields: np.ndarray,
    histories: list[Keys],
    old: Keys,
    imbalance: tuple[Any, ...],
) -> Keys:
    """`old` is the ledger. `imbalance` has the residual, if any, and its stated and held fluxes."""
    species, nodes = system.space.shape
    width, (residual, stated, held) = 1 + system.constraints.columns, imbalance
    by_side = ("flux", "inflow", "rate", "held", "entered", "jumped")
    past = _past(Kernels([], 0.0), {}, old.get("past", {}), (species, 0, width))
    ledger = {name: _by_side(old[name], system) for name in by_side} | {
        "t": position["last_step"][1],
        "size": old["size"],
        "lag": np.reshape(old["lag"], (-1, 1, 1)),
        "uptake": np.zeros((species, 1, width)) + old.get("uptake", 0),
        "past": past | {name: {"sides": past[name]["sides"]} for name in ("z", "carried")},
    }
    stack = np.zeros((species, 1, nodes))
    return position | {
        "fields": {"nodes": fields.reshape(stack.shape)},
        "histories": {str(k): _history(history, system) for k, history in enumerate(histories)},
        "ledger": ledger,
        "imbalance": {
            "nodes": stack if residual is None else residual.reshape(stack.shape),
            "stated": _by_side(stated, system),
            "held": _by_side(held, system),
        },
    }


def _history(old: Keys, system: MeshSystem) -> Keys:
    rows = old["rows"][:, 0] if old["rows"].ndim > 2 else old["rows"]  # Without their errors.
    inflow = _padded(np.array(old["inflow"], ndmin=2)[: len(rows)], system)
    modes = _modes(old)[:-1] if old["folded_time"] else None
    return old | {"modes": modes, "rows": {"nodes": rows, "sides": inflow}}
