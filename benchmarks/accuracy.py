"""Print the time errors of docs/verification.md, and draw the manual's pictures of errors.

python benchmarks/accuracy.py
"""

import sys
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from cases import table
from matplotlib.figure import Figure

from fcn_dolfinx import AccuracyWarning, Inlet, Interval, Problem

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))  # The problems and their truths are the tests' own.

import time_errors as errors  # noqa: E402
from given_mesh import march, solve  # noqa: E402
from launching import example  # noqa: E402

TOLS = (1e-2, 1e-3, 1e-4)
ADAPTIVE = ("radau", "alikhanov")


def orders():
    alphas = (0.2, 0.4, 0.6, 0.9)
    makers = {"Example 3": example("quartic1d"), "A step": errors.step_shaped}
    rows = [[name, *(errors.final_order(make(a)) for a in alphas)] for name, make in makers.items()]
    table("Order of `alikhanov` at T," + ",".join(f"α = {a}" for a in alphas), rows)


def tolerances():
    header = "Scheme," + ",".join(f"tol = {tol:.0e}" for tol in TOLS)
    rows = []
    for alpha, scheme in product((0.1, 0.5, 0.95, 1.0), ADAPTIVE):
        rows.append([alpha, f"`{scheme}`"])
        for tol in TOLS:
            result = solve(errors.decaying_mode(alpha), tol=tol, scheme=scheme)
            cell = f"{errors.mode_error(result, alpha) / tol:.2f} in {result.steps}"
            rows[-1].append(cell)
    table(f"α,{header}", rows)
    print()
    rows = []
    for name, problem in errors.NONLINEAR.items():
        found = errors.against_a_fine_run(problem, TOLS, steps=20_000)
        for scheme in ADAPTIVE:
            rows.append([name, f"`{scheme}`"])
            for tol in TOLS:
                count, error = found[scheme, tol]
                if scheme == "radau":  # It also reports states inside its steps.
                    count = solve(problem, tol=tol).steps
                rows[-1].append(f"{error / tol:.2f} in {count}")
    table(f"Problem,{header}", rows)


def error_against_work():
    problem = example("quartic1d")(0.4)
    options = {
        s: [{"scheme": s, "steps": 2**k} for k in range(3, 10)]
        for s in ("fcn", "fcn-corrected", "l1", "alikhanov")
    }
    for scheme in ADAPTIVE:
        options[f"{scheme}, --tol"] = [{"scheme": scheme, "tol": tol} for tol in (1e-1, *TOLS)]
    runs = {
        name: [{s.t: s.u.x.array.copy() for s in march(problem, **one)} for one in many]
        for name, many in options.items()
    }
    wanted = {t for many in runs.values() for run in many for t in run}
    fine = march(replace(problem, times=list(wanted)), scheme="alikhanov", steps=20_000)
    truth = {s.t: s.u.x.array.copy() for s in fine if s.t in wanted}
    size = np.linalg.norm(truth[1.0])

    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    worst, final = figure.subplots(1, 2, sharey=True)
    for name, many in runs.items():
        steps = [solve(problem, **one).steps for one in options[name]]
        misses = [[np.linalg.norm(u - truth[t]) / size for t, u in run.items()] for run in many]
        worst.loglog(steps, list(map(max, misses)), "o-", ms=4, label=name)
        final.loglog(steps, [miss[-1] for miss in misses], "o-", ms=4)
        if 64 in steps:
            print(f"\n{name}: the worst error of 64 steps is {max(misses[steps.index(64)]):.2e}")
    worst.set(title="the worst over time", xlabel="steps", ylabel="error over the final norm")
    final.set(title="at the final time", xlabel="steps")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs/pictures/error-against-work.png", dpi=130)


def front_with_and_without_bounds(times=(0.1, 0.5)):
    front = Problem(
        mesh=Interval(0, 1, 40),
        alpha=1,
        t_end=times[-1],
        times=times,
        velocity=1.0,
        diffusivity=1e-3,
        boundary={"xmin": Inlet(1.0)},
    )
    figure = Figure(figsize=(8.5, 3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, bounded in zip(panels, (False, True), strict=True):
        for run, style in [
            (replace(front, mesh=Interval(0, 1, 2000)), {"color": "0.6", "label": "2,000 cells"}),
            (replace(front, bounded=bounded), {"color": "C0", "marker": ".", "label": "40 cells"}),
        ]:
            for state in (state for state in march(run) if state.t in times):
                x = state.u.function_space.tabulate_dof_coordinates()[:, 0]
                axes.plot(np.sort(x), state.u.x.array[np.argsort(x)], **style)
                style.pop("label", None)
        axes.set(title=f"bounded={bounded}", xlabel="x")
    panels[0].set_ylabel(f"u at t = {times[0]} and {times[1]}")
    panels[1].legend(frameon=False)
    figure.savefig(ROOT / "docs/pictures/bounded.png", dpi=130)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*does not start flat", AccuracyWarning)
    warnings.filterwarnings("ignore", "The mesh is too coarse", AccuracyWarning)
    for study in (orders, tolerances, error_against_work):
        study()
        print()
    warnings.filterwarnings("ignore", "u falls below zero", AccuracyWarning)  # The picture's point.
    front_with_and_without_bounds()
