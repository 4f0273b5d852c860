"""The command line's grammar. This loads nothing heavy, so that --help answers at once."""

import argparse
import ast
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from .. import __version__
from ..errors import ProblemError
from ..model.problem import SCHEME_NAMES

# Each line has an argument, what it takes, "..." if it may be repeated, and its meaning.
_OF_RUNS = f"""
FILE                         a Python file that defines problem()
--set NAME=VALUE ...         an argument of problem()
--steps N                    a fixed number of steps
--tol E                      adaptive steps, with a time error near E times the solution's size
--mesh-tol E/auto/none       the error in space; none keeps the mesh as given
--scheme {"|".join(SCHEME_NAMES)}  the method in time
--grading R                  t_n = T (n/N)^R, for radau, alikhanov and l1
--t-end T                    the final time
--degree N                   of the elements, 1 to 4
--cells N                    along x; the other axes keep their proportion
--bounded                    allow no overshoot
--history auto|full|compressed  how schemes other than radau store the past
--out DIR                    the result folder (default: the first free results/FILE...)
--overwrite                  replace the run in DIR
--resume                     continue what is in DIR, or else the latest
--quiet                      print only warnings and errors"""
_GRAMMARS = {
    "solve": """Solve a nonlinear subdiffusion problem, alone or under mpirun.
--sweep NAME=V1,V2 ...       a run for each value of a parameter, or scheme
--frames N                   about how many states to write (default 51; 0 for none)
--checkpoint-every T         in seconds (default: 30, or more if they are slow to write)""",
    "converge": """Refine by factors of two, and compare with `exact` or a finer run.
--sweep NAME=V1,V2 ...       a study for each value of a parameter, or scheme
--in time|space              what to refine
--levels N                   how many runs (default 4)""",
    "fit": """Fit arguments of problem() to measured curves or fields.
DATA ...                     CSV files or spreadsheets
--vary NAME[=LOW:HIGH] ...   a parameter to fit
--vary-each NAME[=LOW:HIGH] ...  a parameter to fit for each file
--each NAME=V1,V2 ...        a parameter's value for each file
--series NAME                the column of series.csv, or the species, that was measured
--column NAME ...            the column of the values: a replicate, or with --at a profile
--position A,B ...           the coordinates' columns, if not x, y and z
--at T1,T2 ...               the time of each --column, or else of each file
--time NAME                  the column of the time, or a part of its name
--time-unit UNIT             what dates are turned into: s, min, h, d or y
--start WHEN                 the date, clock time or number that is t = 0
--time-scale F               t = F × (time − start)
--sheet NAME                 of a spreadsheet (default: the only one with a table)
--missing A,B ...            further values that mean no reading
--from T                     the first time that counts
--until T                    the last time that counts
--sigma S                    the data's standard deviation, unless a NAME_sigma column has it
--log                        fit the logarithms, to weigh a tail as much as a peak
--floor C                    with --log, where noise begins (default: chosen)
--intervals                  find a 95%% interval for each parameter, by profile likelihood
--predict T                  predict the series up to this time, with a 95%% band
--when NAME=VALUE ...        find when the prediction of this column reaches this level""",
    "compare": """Rank fits to the same data by the corrected Akaike criterion.
DIR ...                      the folders of the fits""",
    "plot": """Draw the folder of a run or of a fit, or overlay several.
DIR ...                      the pictures go into the first
--columns A,B ...            the columns of series.csv to draw
--log                        draw the series on logarithmic axes
--animate                    also make an animated GIF
--format png|pdf|svg         default: png""",
}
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

    def add_lines(self, lines: list[str], single: Any = "store") -> None:
        """`single` is the action of an option that takes one value."""
        for line in filter(None, lines):
            usage, meaning = re.split("  +", line)
            flag, _, takes = usage.removesuffix(" ...").partition(" ")
            add, repeats = partial(self.add_argument, help=meaning), usage.endswith("...")
            add_value = partial(add, flag, metavar=takes, type=partial(_read, takes))
            if flag.isupper():
                add(flag.lower(), metavar=flag, nargs="+" if repeats else None)
            elif not takes:
                add(flag, action="store_true")
            elif repeats:
                action = "extend" if takes in ("A,B", "T1,T2") else "append"
                add_value(action=action, default=[], help=f"{meaning}; repeatable")
            elif "|" in takes:
                add(flag, choices=takes.split("|"), action=single, required=flag == "--in")
            else:
                add_value(action=single)


class _Once(argparse.Action):
    """For an option whose second value would silently take the place of the first."""

    def __call__(self, parser: Any, arguments: Any, value: Any, flag: str | None = None) -> None:
        if (earlier := getattr(arguments, self.dest)) not in (parser.get_default(self.dest), value):
            parser.error(f"{flag} is given twice, as {earlier} and {value}, but takes one value")
        setattr(arguments, self.dest, value)


def parse(words: list[str]) -> tuple[str, dict[str, Any], list[str]]:
    """The command, its arguments, and the words that are meant for PETSc."""
    is_named = words[:1] != ["solve"] and "".join(words[:1]) in _GRAMMARS
    command, *words = words if is_named else ["solve", *words]
    description, *lines = _GRAMMARS[command].splitlines()
    parser, petsc = _Parser("fcn-dolfinx", description=description, allow_abbrev=False), list[str]()
    if command not in ("plot", "compare"):
        words, petsc = _apart(words)
        parser.add_lines(_OF_RUNS.splitlines())
    parser.add_lines(lines, _Once if is_named else "store")
    parser.set_defaults(bounded=None, levels=4)
    if is_named:
        parser.prog += f" {command}"
    else:
        parser.epilog, parser.formatter_class = _EPILOG, argparse.RawDescriptionHelpFormatter
        parser.add_argument("--version", action="version", version=__version__)
        if len(words) > 1 and words[0].isalpha() and words[1].endswith(".py"):
            parser.error(f"There is no command {words[0]!r}. Give just the file to solve it")
    return command, _without_clashes(command, vars(parser.parse_intermixed_args(words))), petsc


def _without_clashes(command: str, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with the options that give values by name as dicts."""
    for option in given.keys() & {"set", "vary", "each", "vary_each", "sweep", "when"}:
        pairs, given[option] = given[option], dict(given[option])
        for name in (name for name, value in pairs if value != given[option][name]):
            raise ProblemError(f"`{option}=` gives {name} twice, differently. Keep one.")
    for name, values in given.get("sweep", {}).items():
        if name in given["set"] or (name == "scheme" and given["scheme"]):
            raise ProblemError(f"{name} is both given and swept. Keep one.")
        if not values or "" in values or len(set(map(str, values))) < len(values):
            raise ProblemError(f"--sweep needs values that differ, as in {name}=V1,V2.")
    if command == "converge" and given["resume"] and not given["sweep"]:
        raise ProblemError("converge can only resume a --sweep. Leave out --resume.")
    return given


def in_flags(message: str) -> str:
    """The message with options for its keywords: `out=` is --out, and `resume=True` --resume."""
    message = message.replace("`parameters=`", "--set").replace("`window=`", "--from and --until")
    for flag in re.findall(r"(?m)^--(\S+)", "\n".join([_OF_RUNS, *_GRAMMARS.values()])):
        keyword = flag.replace("-", "_")
        message = re.sub(f"`{keyword}=(True)?`", f"--{flag}", message)
        message = re.sub(f"`{keyword}=([\\w-]+)`", f"--{flag} \\1", message)
    return message


def _apart(words: list[str]) -> tuple[list[str], list[str]]:
    """PETSc's options have one dash, and perhaps a value."""
    ours, petsc, takes_value = list[str](), list[str](), False
    for word in words:
        if ours[-1:] == ["--missing"] and not word.startswith("--"):
            ours[-1] += f"={word}"  # Or -1e30 would pass for an option.
            continue
        is_option = bool(re.match(r"-[a-z]\w+", word))
        is_value = takes_value and not re.match(r"--|-[a-z]|[^:]*\.(py|csv|xlsx?|ods)$", word)
        (petsc if is_option or is_value else ours).append(word)
        takes_value = is_option
    return ours, petsc


def _read(takes: str, text: str) -> Any:
    """A single letter stands for a number, and N for a whole one."""
    readers: dict[str, Callable[[str], Any]] = {
        "N": _whole_number,
        "E/auto/none": lambda e: e.lower() if e.lower() in ("auto", "none") else float(e),
        "A,B": lambda text: text.split(","),
        "T1,T2": lambda text: list(map(float, text.split(","))),
        "NAME=VALUE": _setting,
        "NAME=V1,V2": _settings,
        "NAME[=LOW:HIGH]": _varied,
    }
    try:
        return readers.get(takes, float if len(takes) == 1 else str)(text)
    except ValueError:
        expected = "a whole number" if takes == "N" else takes if takes[1:] else "a number"
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}") from None


def _whole_number(text: str) -> int:
    if not float(text).is_integer():
        raise ValueError
    return int(float(text))


def _setting(text: str) -> tuple[str, Any]:
    name, value = text.split("=", 1)
    try:
        return name.strip(), ast.literal_eval(value.strip())
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return name.strip(), value


def _settings(text: str) -> tuple[str, list[Any]]:
    name, values = _setting(text)
    if isinstance(values, str):  # Words, perhaps among numbers.
        values = [_setting(f"={word}")[1] for word in values.split(",")]
    return name, list(values) if isinstance(values, list | tuple) else [values]


def _varied(text: str) -> tuple[str, tuple[float, float] | None]:
    if "=" not in text:
        return text, None
    name, low, high = re.split("[=:]", text)
    return name, (float(low or "-inf"), float(high or "inf"))
