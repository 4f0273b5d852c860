"""No key of a checkpoint's state is optional: without one, a run would go on from a wrong state."""

import json
import shutil

import numpy as np
import pytest
from given_mesh import march, solve

from fcn_dolfinx import Dirichlet, Interval, Problem, ProblemError

SHEET = Problem(mesh=Interval(0, 1, 4), alpha=0.6, t_end=1, boundary=Dirichlet(lambda t: t**3))


def paths(tree):
    for name, part in tree.items() if isinstance(tree, dict) else []:
        yield [name]
        yield from ([name, *rest] for rest in paths(part))


@pytest.mark.parametrize("options", [{}, {"steps": 8, "scheme": "fcn"}], ids=["radau", "fcn"])
def test_each_missing_key_is_an_error(tmp_path, options):
    for state in march(SHEET, out=tmp_path, frames=0, **options):
        if state.t > 0.2:
            break
    *older, latest = sorted((tmp_path / "checkpoints").iterdir())
    for folder in older:
        shutil.rmtree(folder)
    arrays = dict(np.load(latest / "shared.npz"))
    everything = list(paths(json.loads(arrays["json"].item())["state"]))
    for *above, name in everything:
        shared = json.loads(arrays["json"].item())
        branch = shared["state"]
        for key in above:
            branch = branch[key]
        del branch[name]
        np.savez(latest / "shared.npz", **arrays | {"json": np.array(json.dumps(shared).encode())})
        with pytest.raises(ProblemError, match=f"damaged: it lacks '{name}'"):
            solve(SHEET, out=tmp_path, resume=True)
    assert len(everything) > 30
