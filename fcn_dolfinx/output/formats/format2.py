"""Checkpoints of format 2, and how their physics becomes the keys of format 3."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...memory.modes import Modes
from ...model.columns import Column
from ...parallel import total
from ...system.system import MeshSystem
from .format3 import Keys

type Conversion = Callable[[np.ndarray], np.ndarray]


def described(stored: Keys) -> Keys:
    """What the velocity makes or takes out unnamed had a memory that cannot be carried over."""
    held, _, leaked = stored["state"].get("accounts.totals", [None, None, None])
    is_whole = held is not None and np.abs(leaked).max() <= 1e-9 * np.abs(held).max()
    return stored["run"] | {"keeps_balance": bool(is_whole)}


def upgraded_rows(rows: np.ndarray, columns: list[Column], system: MeshSystem) -> np.ndarray:
    """Where the fluxes are not per time, the amounts lacked the coefficient of an order 1."""
    rows, sides = rows.reshape(-1, len(columns)).copy(), system.sides
    for values, (kind, species, _) in zip(rows.T, columns, strict=True):
        if kind in ("amount", "entered", "rate") and not sides.is_per_time[species]:
            values *= sides.instants[system.terms.is_store.argmax(), species].item()
    return rows


def upgraded(old: Keys, system: MeshSystem) -> Keys:
    return _Upgrade(old, system).new


class _Upgrade:
    def __init__(self, old: Keys, system: MeshSystem):
        self._old, self._system, self._species = old, system, system.space.species
        self._sides = max(len(equation.boundaries) for equation in system.equations)
        self._room = 0, system.constraints.columns - self._sides  # For the velocity's columns.
        self.new = {
            "step_count": old["step_count"],
            "now.t": old["t"],
            "now.fields": old["reported"],
        }
        self._put("loop.progress.", reported=old["t"])
        if t := self._steps():
            self._radau(t) if "main.fields" in old else self._multistep()
            self._uptake(t)

    def _put(self, path: str, **values: Any) -> None:
        self.new |= {path + name: value for name, value in values.items()}

    def _padded(self, stack: np.ndarray) -> np.ndarray:
        return np.pad(stack, [(0, 0)] * (stack.ndim - 1) + [self._room])

    def _columns(self, by_side: Any) -> np.ndarray:
        return self._padded(np.reshape(by_side, (self._species, 1, self._sides)))

    def _at_held_sides(self, changes: np.ndarray) -> np.ndarray:
        """The amounts that these changes of the Dirichlet nodes add."""
        added = changes * self._system.capacities.sum(axis=0)[:, None]
        return total(self._system.comm, added @ self._system.sides.tests[..., :-1])

    def _steps(self) -> float:
        """Returns the time that the integrator has reached."""
        old = self._old
        if "grid.last_step" in old:
            size, t, count, age, start = old["grid.last_step"]
            self._put("loop.steps.last.", size=size, end=t, since_start=count, age=age, start=start)
            self._put("loop.steps.", part=old["grid.part"])
            return t
        t, start, age, count = old["adaptive.position"]
        start = -np.inf if old["adaptive.scouts"] else start  # It was about to start.
        self._put("loop.steps.", t=t, start=start, age=age * bool(t), since_start=count)
        self._put("loop.steps.", size=old["adaptive.size"])
        self._put("loop.progress.", bound=min(old["pass.bound"], 1), passes=old["pass.number"])
        self._put("loop.progress.", error=old["pass.error"], ahead=old["pass.growth"] or 0.0)
        return t

    def _modes(self, path: str, numbers: list[float]) -> Modes:
        first, stop, spacing, slow, *fast = numbers
        modes = Modes(int(first), int(stop), spacing, int(slow), tuple(map(int, fast)))
        return self.new.setdefault(path + "modes", modes)

    def _past(self, name: str, path: str, convert: Conversion, t: float, jump: Any = 0) -> None:
        """`convert` turns an old memory's values into the new one's. The old one lacked this
        `jump` at t = 0.
        """
        old = self._old
        if f"{name}.modes" in old:
            decays = np.exp(-self._modes(path, old[f"{name}.modes"]).rates * t)[:, None]
            z = convert(np.array(old[f"{name}.values"])) + decays * jump
            self._put(path, z=z, last_step=old[f"{name}.last_size"])
        if f"{name}.rate" in old:
            self._put(path, carried=convert(np.array(old[f"{name}.rate"])[:, None]))
            self._past(f"{name}.of_rate", f"{path}inner.0.", convert, t)

    def _from_rows(self, values: np.ndarray, stores: int = 0) -> np.ndarray:
        """From a row for each store and side, to a column for all stores and one for each side."""
        values = values.reshape(self._species, -1, values.shape[1]).mT
        held, sides = np.split(values, [values.shape[2] - self._sides], axis=2)
        return np.dstack([held.sum(axis=2, keepdims=True)] * stores + [self._padded(sides)])

    def _uptake(self, t: float) -> None:
        if "accounts.totals" in self._old:
            uptake = self._from_rows(np.reshape(self._old["accounts.totals"][1], (-1, 1, 1)), 1)
            self._put("loop.integrator.", **{"rest": uptake, "uptake.total": uptake})
            self._past(
                "stores.past", "loop.integrator.uptake.past.", lambda z: self._from_rows(z, 1), t
            )

    def _radau(self, t: float) -> None:
        """The first storage's modes followed u, and not Mu. Each *layer* was a further term."""
        old, system, terms, nodes = (
            self._old,
            self._system,
            self._system.terms,
            self._system.space.size,
        )
        operands, overwritten = system.operands, self._at_held_sides(system.initial - system.stated)
        first, *layers = np.flatnonzero(~terms.is_plain)
        for name, new in (("main", "main"), ("shadow", "companion")):
            if f"{name}.fields" not in old:
                continue
            path, state = f"loop.integrator.{new}.", old[f"{name}.fields"][:, None]
            self._put(path, fields=state, inflow=self._columns(old["inflow"]) + overwritten)
            self._past("inflow.past", path + "inflow_past.", self._from_rows, t, overwritten)
            jumps = -terms.before[..., :nodes] * terms.is_store
            at = f"{path}terms.{first}.past."
            self._past(f"{name}.past", at, lambda z: operands.linear(z)[first], t, jumps[first])
            stated = operands.loads([t])[..., nodes:] + operands.nonlinear_on_sides([t], state)
            for layer, k in enumerate(layers):
                offset = old[f"{name}.{layer}.operand"][:, None] - operands.linear(state)[k]
                self._put(path, **{f"terms.{k}.offset": offset, f"fluxes.{k}.offset": stated[k]})
                self._past(
                    f"{name}.{layer}.past", f"{path}terms.{k}.past.", np.asarray, t, jumps[k]
                )
                self._past(f"carried.{layer}.past", f"{path}fluxes.{k}.past.", self._padded, t)

    def _multistep(self) -> None:
        old, system, path = self._old, self._system, "loop.integrator."
        # Then even Dirichlet values that vary were part of the start.
        jumped = self._at_held_sides(system.constrain(0 * system.stated, system.stated, [0.0]))
        self._put(path, fields=old["fields"][:, None], jumped=jumped)
        for k in range(self._species):
            at, name = f"{path}histories.{k}.", f"history.{k}."
            if old[name + "modes"]:
                self._modes(at + "layout.", old[name + "modes"])
            kept = ("folded_time", "step_sizes", "continues")
            self._put(at + "layout.", **{part: old[name + part] for part in kept})
            inflow = np.reshape(old[name + "inflow"], (len(old[name + "rows"]), self._sides))
            self._put(at, rows=old[name + "rows"], inflow=self._padded(inflow))
        entered, size = old["ledger.last_step"]
        by_side = {name: old[name] for name in ("flux", "inflow", "rate")}
        by_side |= {"held": old["ledger.through_fixed"], "entered": entered}
        self._put(path + "fluxes.", **{name: self._columns(one) for name, one in by_side.items()})
        self._put(path + "fluxes.", lag=np.reshape(old["ledger.lag"], (-1, 1, 1)), size=size)
        if "start.residual" in old:
            stated, held = map(self._columns, old["start.fluxes"])
            residual = old["start.residual"][:, None]
            self._put(path + "imbalance.", residual=residual, stated=stated, held=held)
