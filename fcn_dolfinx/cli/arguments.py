"""The command line's grammar. This loads nothing heavy, so that --help answers at once."""

import argparse
import ast
import re
from collections.abc import Callable
from operator import methodcaller
from typing import Any, NoReturn

from .. import __version__
from ..errors import ProblemError, with_flags
from ..model.problem import SCHEME_NAMES

COMMANDS = ("converge", "fit", "compare", "plot")

_EPILOG = """\
other commands (each has its own --help):
  converge FILE --in time|space   measure the order of convergence
  fit FILE DATA --vary NAME       fit parameters to measurements
  compare DIR DIR ...             rank fits of several models to the same data
  plot DIR ...                    draw a run or a fit, or overlay several

PETSc's options, such as -snes_monitor or -pc_type gamg, are passed on.
Exit status: 0 done, 1 the solve failed, 2 bad input, 3 interrupted and ready to resume."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: --"):
            message += ". A parameter of problem() is given as --set NAME=VALUE"
        raise ProblemError(f"{message}. See {self.prog} --help.")


class _Once(argparse.Action):
    """For an option whose second value would silently take the place of the first."""

    def __call__(self, parser: Any, arguments: Any, value: Any, flag: str | None = None) -> None:
        if (earlier := getattr(arguments, self.dest)) not in (None, value):
            parser.error(f"{flag} is given twice, as {earlier} and {value}, but takes one value")
        setattr(arguments, self.dest, value)


def parse(words: list[str]) -> tuple[str, argparse.Namespace, list[str]]:
    """The command, its arguments, and the words that are meant for PETSc."""
    command = words[0] if words and words[0] in COMMANDS else "solve"
    rest = words if command == "solve" else words[1:]
    ours, petsc = (rest, []) if command in ("plot", "compare") else _apart(rest)
    parser = _Parser(
        prog="fcn-dolfinx" + ("" if command == "solve" else f" {command}"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    grammars = {"converge": _converge, "fit": _fit, "compare": _compare, "plot": _plot}
    grammars.get(command, _solve)(parser)
    if command == "solve" and len(ours) > 1 and ours[0].isalpha() and ours[1].endswith(".py"):
        raise ProblemError(
            f"There is no command {ours[0]!r}. Give just the file to solve it, or put one of these"
            f" before it: {', '.join(COMMANDS)}."
        )
    arguments = parser.parse_intermixed_args(ours)
    _refuse_clashes(command, arguments)
    return command, arguments, petsc


def in_flags(message: str) -> str:
    """The message with the command's options in place of the Python keywords that it names."""
    message = message.replace("`parameters=`", "--set").replace("`window=`", "--from and --until")
    parser = _Parser(conflict_handler="resolve")
    _solve(parser)
    _fit(parser)
    return with_flags(message, vars(parser.parse_args(["FILE", "FILE", "DATA"])))


def _refuse_clashes(command: str, arguments: argparse.Namespace) -> None:
    for option in ("set", "vary", "each", "vary_each", "sweep", "when"):
        given = getattr(arguments, option, [])
        if twice := [name for name, value in given if value != dict(given)[name]]:
            flag = option.replace("_", "-")
            raise ProblemError(f"--{flag} gives {twice[0]} twice, differently. Keep one.")
    for name, values in getattr(arguments, "sweep", []):
        if name in dict(arguments.set) or (name == "scheme" and arguments.scheme):
            raise ProblemError(f"{name} is both given and swept. Keep one.")
        if not values or "" in values or len(set(map(str, values))) < len(values):
            raise ProblemError(f"--sweep needs values that differ, as in {name}=V1,V2.")
    if command == "converge" and arguments.resume and not arguments.sweep:
        raise ProblemError("converge can only resume a --sweep. Leave out --resume.")


def _apart(words: list[str]) -> tuple[list[str], list[str]]:
    """PETSc's options have one dash, and perhaps a value."""
    ours: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in words:
        if ours[-1:] == ["--missing"] and not word.startswith("--"):
            ours[-1] += f"={word}"  # Or -1e30 would pass for an option.
            continue
        is_option = bool(re.match(r"-[a-z]\w+", word))
        is_file = word.endswith((".py", ".csv", ".xlsx", ".xls", ".ods")) and ":" not in word
        is_value = takes_value and not is_file and not re.match(r"--|-[a-z]", word)
        (petsc if is_option or is_value else ours).append(word)
        takes_value = is_option
    return ours, petsc


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    try:
        return name.strip(), ast.literal_eval(value.strip())
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return name.strip(), value


def _settings(text: str) -> tuple[str, list[Any]]:
    name, values = _setting(text)
    if isinstance(values, str):  # Words, perhaps among numbers.
        values = [_setting(f"{name}={word}")[1] for word in values.split(",")]
    return name, list(values) if isinstance(values, list | tuple) else [values]


def _varied(text: str) -> tuple[str, tuple[float, float] | None]:
    name, equals, bounds = text.partition("=")
    if not equals:
        return name, None
    try:
        low, high = bounds.split(":")
        return name, (float(low or "-inf"), float(high or "inf"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME or NAME=LOW:HIGH, not {text!r}") from None


def _whole_number(text: str) -> int:
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number, not {text!r}")


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, T1,T2,..., not {text!r}") from None


def _adder(parser: argparse.ArgumentParser, action: Any = "store") -> Callable[..., None]:
    """A function that adds an option with a value. The action says what a repeated one does."""

    def add(flag: str, metavar: str, kind: Callable[[str], Any], meaning: str) -> None:
        default: Any = [] if action in ("append", "extend") else None
        meaning += "; repeatable" * (default is not None)
        parser.add_argument(
            flag, metavar=metavar, type=kind, action=action, default=default, help=meaning
        )

    return add


def _switch(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    parser.add_argument(flag, action="store_true", help=meaning)


def _problem(parser: argparse.ArgumentParser, sweeps: bool = False) -> None:
    add, append = _adder(parser), _adder(parser, "append")
    parser.add_argument("file", metavar="FILE", help="a Python file that defines problem()")
    append("--set", "NAME=VALUE", _setting, "an argument of problem()")
    add("--steps", "N", _whole_number, "a fixed number of steps")
    add("--tol", "E", float, "adaptive steps, with a time error near E times the solution's size")
    add("--mesh-tol", "E", _mesh_tol, "the error in space; auto, or none for the mesh as given")
    parser.add_argument("--scheme", choices=SCHEME_NAMES)
    add("--grading", "R", float, "t_n = T (n/N)^R, for radau, alikhanov and l1")
    add("--t-end", "T", float, "the final time")
    add("--degree", "P", _whole_number, "of the elements, 1 to 4")
    add("--cells", "N", _whole_number, "along x; the other axes keep their proportion")
    parser.add_argument("--bounded", action="store_true", default=None, help="allow no overshoot")
    parser.add_argument("--history", choices=["auto", "full", "compressed"])
    add("--out", "DIR", str, "the result folder (default: the first free results/FILE...)")
    _switch(parser, "--overwrite", "replace the run in DIR")
    _switch(parser, "--resume", "continue what is in DIR, or else the latest")
    _switch(parser, "--quiet", "print only warnings and errors")
    if sweeps:
        append("--sweep", "NAME=V1,V2", _settings, "a run for each value of a parameter, or scheme")


def _solve(parser: argparse.ArgumentParser) -> None:
    parser.description = "Solve a nonlinear subdiffusion problem, alone or under mpirun."
    parser.epilog = _EPILOG
    _problem(parser, sweeps=True)
    add = _adder(parser)
    add("--frames", "K", _whole_number, "about how many states to write (default 51; 0 for none)")
    add("--checkpoint-every", "SECONDS", float, "(default: 30, or more if they are slow to write)")
    parser.add_argument("--version", action="version", version=__version__)


def _converge(parser: argparse.ArgumentParser) -> None:
    parser.description = "Refine by factors of two, and compare with `exact` or a finer run."
    _problem(parser, sweeps=True)
    parser.add_argument(
        "--in", dest="refine", choices=["time", "space"], required=True, action=_Once
    )
    _adder(parser)("--levels", "K", _whole_number, "how many runs (default 4)")
    parser.set_defaults(levels=4)


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.description = "Fit arguments of problem() to measured curves or fields."
    _problem(parser)
    parser.add_argument("data", metavar="DATA", nargs="+", help="CSV files or spreadsheets")
    once, append, extend = (_adder(parser, action) for action in (_Once, "append", "extend"))
    words = methodcaller("split", ",")
    append("--vary", "NAME[=LOW:HIGH]", _varied, "a parameter to fit")
    append("--vary-each", "NAME[=LOW:HIGH]", _varied, "a parameter to fit for each file")
    append("--each", "NAME=V1,V2", _settings, "a parameter's value for each file")
    once("--series", "NAME", str, "the column of series.csv, or the species, that was measured")
    append("--column", "NAME", str, "the column of the values: a replicate, or with --at a profile")
    extend("--position", "NAME[,NAME...]", words, "the coordinates' columns, if not x, y and z")
    extend("--at", "T1,T2,...", _numbers, "the time of each --column, or else of each file")
    once("--time", "NAME", str, "the column of the time, or a part of its name")
    once("--time-unit", "UNIT", str, "what dates are turned into: s, min, h, d or y")
    once("--start", "WHEN", str, "the date, clock time or number that is t = 0")
    once("--time-scale", "F", float, "t = F × (time − start)")
    once("--sheet", "NAME", str, "of a spreadsheet (default: the only one with a table)")
    extend("--missing", "A,B", words, "further values that mean no reading")
    once("--from", "T", float, "the first time that counts")
    once("--until", "T", float, "the last time that counts")
    once("--sigma", "S", float, "the data's standard deviation, unless a NAME_sigma column has it")
    _switch(parser, "--log", "fit the logarithms, to weigh a tail as much as a peak")
    once("--floor", "C", float, "with --log, where noise begins (default: chosen)")
    _switch(parser, "--intervals", "find a 95%% interval for each parameter, by profile likelihood")
    once("--predict", "T", float, "predict the series up to this time, with a 95%% band")
    append("--when", "COLUMN=LEVEL", _setting, "find when the prediction reaches this level")


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.description = "Rank fits to the same data by the corrected Akaike criterion."
    parser.add_argument("folders", metavar="DIR", nargs="+", help="the folders of the fits")


def _plot(parser: argparse.ArgumentParser) -> None:
    parser.description = "Draw the folder of a run or of a fit, or overlay several."
    parser.add_argument("folders", metavar="DIR", nargs="+", help="the pictures go into the first")
    _adder(parser, "append")("--columns", "A,B", str, "the columns of series.csv to draw")
    _switch(parser, "--log", "draw the series on logarithmic axes")
    _switch(parser, "--animate", "also make an animated GIF")
    parser.add_argument(
        "--format", choices=["png", "pdf", "svg"], action=_Once, help="default: png"
    )


def _mesh_tol(text: str) -> float | str:
    return text.lower() if text.lower() in ("auto", "none") else float(text)
