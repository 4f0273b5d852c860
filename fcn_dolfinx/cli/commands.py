"""The command: one message and one exit status, however many ranks run it."""

import contextlib
import io
import os
import sys
import traceback
import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..errors import AccuracyWarning, ProblemError, SolveError
from ..model.options import Options
from . import BAD_INPUT, DONE, FAILED, INTERRUPTED
from .arguments import in_flags, parse
from .libraries import RANK_VARIABLES, running_petsc


def run_command(words: list[str]) -> int:
    try:
        with warnings.catch_warnings():
            _show_warnings_once()
            with contextlib.redirect_stdout(sys.stdout if _rank() == 0 else io.StringIO()):
                command, given, petsc = parse(words)
            if command in ("plot", "compare"):
                _show_folders(command, given)
            else:
                with running_petsc(petsc):
                    _run(command, given, words)
        return DONE
    except ProblemError as error:
        return _end(f"Error: {error}", BAD_INPUT)
    except (SolveError, OSError) as error:
        return _end(f"Error: {error}", FAILED)
    except KeyboardInterrupt as stop:
        if not stop.args:  # Not our own, orderly stop: the other ranks may be anywhere.
            return _abort("Interrupted.", INTERRUPTED)
        return _end(str(stop), INTERRUPTED)
    except MemoryError:
        return _abort("Error: out of memory. Lower --cells or --degree, or use more nodes.", FAILED)
    except Exception:
        return _abort(f"{traceback.format_exc()}This is a fault of fcn_dolfinx.", FAILED)


def _run(command: str, given: dict[str, Any], words: list[str]) -> None:
    from mpi4py import MPI

    from ..model.loading import build_problem, load_function, parameters_of
    from ..parallel import together
    from ..running.provenance import Provenance

    comm, file, options = MPI.COMM_WORLD, Path(given["file"]), _filled(Options, given)
    study = (given["in"], given["levels"]) if command == "converge" else None
    with together(comm):
        function = load_function(file)
        provenance = Provenance(file, given["set"], words, file.read_text(errors="replace"))
    if given.get("sweep"):
        from ..studies.sweep import Sweep

        return Sweep(study, options, provenance, comm).run(function, given["sweep"])
    with together(comm):
        # A fit's --each may give what has no default: try the problem with the first file's.
        first = {name: v for name, values in given.get("each", {}).items() for v in values[:1]}
        provenance = replace(provenance, parameters=parameters_of(function, given["set"] | first))
        problem = build_problem(function, provenance.parameters)
    if study:
        from ..studies.convergence import converge_with

        converge_with(problem, *study, options, provenance)
    elif command == "solve":
        from ..running.run import solve_with

        solve_with(problem, options, comm, provenance)
    else:
        from ..model.datafiles.records import Layout
        from ..studies.fitting import Request, fit_with
        from ..studies.reading import Reading

        given |= {"columns": given.pop("column"), "window": (given["from"], given["until"])}
        given["layout"] = _filled(Layout, given)
        given |= {"parameters": given["set"], "reading": _filled(Reading, given)}
        fit_with(function, _filled(Request, given), options, comm, provenance)


def _filled(kind: Any, given: dict[str, Any]) -> Any:
    """A dataclass, from the arguments that are named as its fields are."""
    return kind(**{f.name: given[f.name] for f in fields(kind) if f.name in given})


def _show_folders(command: str, given: dict[str, Any]) -> None:
    if _rank() != 0:
        return
    folders = list(dict.fromkeys(map(Path, given["dir"])))
    if command == "compare":
        from ..output.fits import compare

        table = compare(folders)
        width = max(map(len, table["name"]))
        print(f"{'':{width}}  {'AICc':>9}  {'excess':>8}  weight  parameters")
        for name, aicc, excess, weight, values in zip(*table.values(), strict=True):
            print(f"{name:{width}}  {aicc:9.1f}  {excess:8.1f}  {weight:6.3f}  {values}")
    else:
        from ..output.plots.command import labelled_results, save_pictures

        choices = given["format"] or "png", given["columns"], given["log"], given["animate"]
        print(*save_pictures(labelled_results(folders), folders[0], *choices), sep="\n")


def _show_warnings_once() -> None:
    seen: set[str] = set()
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **keywords: Any) -> None:
        if _rank() != 0 or str(message) in seen:
            return
        seen.add(str(message))
        if issubclass(category, AccuracyWarning):
            print(in_flags(f"Warning: {message}"), file=sys.stderr, flush=True)
        else:
            usual(message, category, *where, **keywords)

    warnings.simplefilter("always", AccuracyWarning)
    warnings.showwarning = show


def _world() -> Any:
    """The ranks, once MPI is running."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() else None


def _rank() -> int:
    if world := _world():
        return world.rank
    return next((int(os.environ[name]) for name in RANK_VARIABLES if name in os.environ), 0)


def _end(message: str, status: int) -> int:
    """End as all ranks do together."""
    if _rank() == 0:
        print(in_flags(message), file=sys.stderr, flush=True)
    if world := _world():
        world.barrier()  # mpirun kills the rest as soon as one has failed.
        return status
    return status if _rank() == 0 else DONE


def _abort(message: str, status: int) -> int:
    """End although the other ranks may not know."""
    print(message, file=sys.stderr, flush=True)
    if (world := _world()) and world.size > 1:
        world.Abort(status)
    return status
