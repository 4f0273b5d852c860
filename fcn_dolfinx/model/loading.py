"""Read a problem file and call its `problem()`."""

import inspect
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..errors import ProblemError
from . import checks
from .problem import Problem
from .usercode import explain


def load_function(path: Path) -> Callable[..., Problem]:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if path.suffix in (".msh", ".xdmf", ".inp", ".vtu", ".csv") or b"\0" in source:
        raise ProblemError(f"{path} is not a problem file: UTF-8 Python that defines problem().")
    module = types.ModuleType("_fcn_problem")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    # As for any script, the modules beside it can be imported.
    sys.path.append(str(path.resolve().parent))
    try:
        exec(compile(source, module.__file__, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise ProblemError(explain(error)) from None
    if not callable(function := getattr(module, "problem", None)):
        raise ProblemError(f"{path} must define a function problem() that returns a Problem.")
    return function


def parameters_of(function: Callable[..., Problem], given: Mapping[str, Any]) -> dict[str, Any]:
    """Every argument of `function`: the given value, or else its default."""
    declared = inspect.signature(function).parameters.values()
    named = {p.name: p.default for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in declared):
        for name in given.keys() - named.keys():
            raise ProblemError(
                f"problem() has no parameter {name!r}. {checks.suggest(name, named)}"
            )
    values = named | dict(given)
    for name, value in values.items():
        if value is inspect.Parameter.empty:
            raise ProblemError(f"problem() has no default for {name}: give it with `parameters=`.")
    return values


def build_problem(function: Callable[..., Problem], parameters: Mapping[str, Any]) -> Problem:
    try:
        problem = function(**parameters)
    except (Exception, SystemExit) as error:
        raise ProblemError(explain(error)) from None
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem() must return a Problem, not {problem!r}.")
    return problem
