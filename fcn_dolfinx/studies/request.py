"""What a fit is asked for: which files make up which experiment, and what varies in each."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..errors import ProblemError
from ..model.loading import build_problem, parameters_of
from ..model.options import Options
from ..model.problem import Problem
from ..parallel import Comm
from .measurements import Reading, check_uncertainties, read_experiment
from .trials import Experiment
from .unknowns import Bounds, Unknown, unknown_for


@dataclass(frozen=True)
class Request:
    sources: list[Any]
    reading: Reading
    parameters: dict[str, Any]
    each: Mapping[str, Any]
    vary: Mapping[str, Bounds]
    vary_each: Mapping[str, Bounds]

    def __post_init__(self) -> None:
        if not isinstance(self.each, Mapping):
            raise ProblemError(f"each must map names to lists of values, not {self.each!r}.")
        for name, values in self.each.items():
            is_list = hasattr(values, "__len__") and not isinstance(values, str)
            if not is_list or len(values) != len(self.sources):
                raise ProblemError(
                    f"--each {name} needs one value for each of the {len(self.sources)} data files,"
                    f" not {values!r}."
                )
            if name in self.parameters:
                raise ProblemError(f"Give {name} with --set or with --each, not both.")
        for name in self.vary:
            if name in self.each or name in self.vary_each:
                raise ProblemError(
                    f"--vary fits one {name} for all files, but --each or --vary-each gives each"
                    " its own. Keep one."
                )

    def set_up(
        self, function: Callable[..., Problem], options: Options, comm: Comm, tell: Callable
    ) -> tuple[list[Experiment], list[Unknown]]:
        if options.mesh_tol is not None:
            raise ProblemError(
                "A fit keeps its mesh, and says if that is too coarse. Leave out --mesh-tol."
            )
        count, sources = len(self.sources), []
        for number, source in enumerate(self.sources, 1):
            label = f"data set {number}" if count > 1 else "the data"
            is_file = isinstance(source, str | os.PathLike)
            sources.append((str(source) if is_file else label, source))
        groups = [[source] for source in sources] if self.each or self.vary_each else [sources]
        experiments = []
        for number, group in enumerate(groups):
            own = {name: list(values)[number] for name, values in self.each.items()}
            parameters = parameters_of(function, self.parameters | own)
            problem = build_problem(function, parameters)
            curves, notes = read_experiment(dict(group), problem, self.reading)
            tell("\n".join(notes))
            experiments.append(Experiment(function, parameters, curves, options, comm))
        check_uncertainties([curve for experiment in experiments for curve in experiment.curves])
        shared = [unknown_for(function, experiments[0].parameters, *v) for v in self.vary.items()]
        return experiments, shared + [
            replace(unknown_for(function, experiment.parameters, *varied), experiment=number)
            for varied in self.vary_each.items()
            for number, experiment in enumerate(experiments)
        ]
