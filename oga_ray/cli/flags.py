"""The flags, derived from the settings and the cluster options."""

import argparse
import os
from dataclasses import fields
from functools import partial
from itertools import chain
from typing import Any, NoReturn

from oga_ray.cli.values import values_in
from oga_ray.errors import InputError
from oga_ray.problem.builtin import builtin_names
from oga_ray.problem.tables.request import DATE_ORDERS, DECIMAL_MARKS, Hints
from oga_ray.service.options import Options
from oga_ray.settings import CHOICES, DEFAULTS, clean, whole_number
from oga_ray.version import __version__

DEFAULT_SIZE = 128  # The neurons of a run that has another setting of ridges, but no size.
SHOWN_DEFAULTS = {
    "neurons": f"auto finds it; {DEFAULT_SIZE} with another setting of ridges",
    "form": "auto",
    "preset": None,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today would break when a later flag starts alike.
        super().__init__(allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(message)


class _Values(argparse.Action):
    """The action of a flag whose words may each stand for several values."""

    def __call__(
        self, parser: object, namespace: argparse.Namespace, words: Any, flag: str | None = None
    ) -> None:
        setattr(
            namespace,
            self.dest,
            [*(getattr(namespace, self.dest) or ()), *chain.from_iterable(words)],
        )


def _problems(word: str) -> list[str]:
    """Split a word into problems at its commas, unless they belong to a file's name."""
    parts = values_in(word, str)
    if all(part in builtin_names() or os.path.isfile(part) for part in parts):  # noqa: PTH113
        return parts
    return [word]


def _parameter(word: str) -> tuple[str, list[float]]:
    """Read NAME=VALUES. With no name, the values belong to the word before."""
    name, _, values = word.rpartition("=")
    if not values.strip() or (not name and word[:1].isalpha()):
        raise argparse.ArgumentTypeError(f"{word!r} has no value: write k=2, or k=1,2,4")
    return name.strip(), values_in(values, float)


def parameters(words: list[tuple[str, list[float]]]) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {}
    name = ""
    for written, values in words:
        name = written or name
        if not name:
            raise InputError("--parameter: needs a name: write k=2, or k=1,2,4")
        found.setdefault(name, []).extend(values)
    return found


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_run_flags(
    parser: argparse.ArgumentParser, title: str, out: str, has_tables: bool = True
) -> None:
    group = parser.add_argument_group(title)
    axis: dict[str, Any] = {"nargs": "+", "action": _Values}
    problems = (
        "a TOML file, a table (CSV, TSV, Excel, Parquet), "
        f"or a built-in one: {', '.join(builtin_names())}"
    )
    if not has_tables:
        problems = "a TOML file with [quantities] or [modes]"
    group.add_argument("--problem", metavar="NAME", type=_problems, help=problems, **axis)
    text = "dimension (default: the problem's)"
    group.add_argument("--dim", type=partial(values_in, kind=int), metavar="N", help=text, **axis)
    text = "one of the problem's [parameters] (default: its value there)"
    group.add_argument(
        "--parameter", type=_parameter, nargs="+", action="extend", metavar="NAME=X", help=text
    )
    for name, rule in CHOICES.items():
        names = ["--seeds", "--seed"] if name == "seed" else [_flag(name)]
        text = f"{rule['help']} (default: {(DEFAULTS | SHOWN_DEFAULTS)[name]})"
        metavar = {int: "N", float: "X", str: "NAME"}[rule["kind"]]
        parse = partial(values_in, kind=rule["kind"])
        group.add_argument(*names, dest=name, type=parse, metavar=metavar, help=text, **axis)
    if has_tables:
        _add_table_flags(parser.add_argument_group("for a table"))
    parser.add_argument(
        "--out", default=out, metavar="DIR", help="results folder or URI (default: %(default)s)"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="check everything; give the expected time and memory"
    )


def _add_table_flags(group: Any) -> None:
    group.add_argument("--target", metavar="COLUMN", help="the column to fit")
    group.add_argument(
        "--inputs", metavar="COLUMN", nargs="+", action="extend", help="(default: all the others)"
    )
    group.add_argument("--weights", metavar="COLUMN", help="each row's weight (default: equal)")
    _add_reading_flags(group)


def _add_reading_flags(group: Any) -> None:
    group.add_argument(
        "--sheet", metavar="NAME", help="of a workbook (default: the one that has the columns)"
    )
    text = (
        "the row with the names, or 0 to call the columns 1, 2, 3, ... "
        "(default: the one that has the columns)"
    )
    group.add_argument("--header-row", type=int, metavar="N", help=text)
    group.add_argument(
        "--last-row",
        type=int,
        metavar="N",
        help="the last one that is a sample (default: the file's)",
    )
    group.add_argument(
        "--decimal",
        choices=DECIMAL_MARKS,
        metavar="MARK",
        help="a point or a comma, if that is unclear",
    )
    group.add_argument(
        "--date-order", choices=DATE_ORDERS, help="of dates such as 01/02/2024, if that is unclear"
    )


def hints(arguments: argparse.Namespace) -> Hints:
    return Hints(**{hint.name: getattr(arguments, hint.name) for hint in fields(Hints)})


def _number_or_auto(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdecimal() else text


def _add_sweep_flags(parser: argparse.ArgumentParser, out: str) -> None:
    _add_run_flags(
        parser,
        "settings; a flag with several values is an axis: 64 128, 64,128, 0..9 or 2^6..2^14",
        out,
    )
    _add_cluster_flags(parser)


def _add_study_flags(parser: argparse.ArgumentParser, out: str) -> None:
    group = parser.add_argument_group("study")
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    text = 'a parameter with a range or a distribution of scipy.stats: k=1:2, "h=norm(25, 3)"'
    group.add_argument("--vary", metavar="NAME=RANGE", help=text, **many)
    group.add_argument("--runs", type=int, metavar="N", help="(default: 64, or 40 to optimise)")
    text = "a quantity, or a formula of quantities and parameters"
    group.add_argument("--maximise", "--maximize", metavar="FORMULA", help=text)
    group.add_argument("--minimise", "--minimize", metavar="FORMULA", help="likewise")
    group.add_argument("--subject-to", metavar="CONSTRAINT", help='as "mass <= 0.2"', **many)
    _add_run_flags(
        parser, "settings, with one value each; the seed is the samples'", out, has_tables=False
    )
    _add_cluster_flags(parser)


def _add_cluster_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cluster")
    for option in fields(Options):
        text = option.metadata["help"] + (
            "" if option.default is None else f" (default: {option.default})"
        )
        is_number = option.metadata["least"] is not None
        kind, metavar = (_number_or_auto, "N") if is_number else (str, "TYPE")
        group.add_argument(
            _flag(option.name), type=kind, default=option.default, metavar=metavar, help=text
        )


def _add_evaluate_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument(
        "--run", metavar="ID", help="a run's id, or its first characters (default: the only run)"
    )
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "--at",
        metavar="TABLE",
        help="points, in columns named as the inputs: x, y, z or x1, x2, ...",
    )
    grid: dict[str, Any] = {
        "nargs": "+",
        "action": _Values,
        "type": partial(values_in, kind=int),
        "metavar": "N",
    }
    where.add_argument(
        "--grid", help="points along every axis, or along each; 1 takes the middle", **grid
    )
    _add_reading_flags(parser.add_argument_group("for the table of points"))
    text = "give the formula's values outside an equation's domain and span, and not NaN"
    parser.add_argument("--extrapolate", action="store_true", help=text)
    parser.add_argument("--gradient", action="store_true", help="add the derivative by each input")
    parser.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help="a .csv, .parquet or .vtu file, or a .pvd time series",
    )


def main_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="oga", description="Sweeps of the randomized orthogonal greedy algorithm on Ray."
    )
    parser.add_argument("--version", action="version", version=f"oga-ray {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_sweep_flags(
        commands.add_parser("sweep", help="run a grid of settings on Ray"), "results/sweep"
    )
    _add_study_flags(
        commands.add_parser(
            "study", help="find how quantities scatter, or the best design, on Ray"
        ),
        "results/study",
    )
    solve = commands.add_parser("solve", help="make one run, without Ray")
    _add_run_flags(solve, "settings, with one value each", "results/solve")
    solve.add_argument(
        "--device", help="cpu or cuda (default: cuda where it is expected to be faster)"
    )
    solve.add_argument("--plot", metavar="FILE", help="draw the solution, as PNG, PDF or SVG")
    _add_evaluate_flags(
        commands.add_parser(
            "evaluate", help="write a stored network's values at points or on a grid"
        )
    )
    draw = commands.add_parser("draw", help="draw a problem's shape with its named parts")
    draw.add_argument("--problem", required=True, metavar="FILE", help="it needs only a domain")
    draw.add_argument("--dim", type=int, metavar="N", help="dimension (default: the problem's)")
    draw.add_argument("--parameter", type=_parameter, nargs="+", action="extend", metavar="NAME=X")
    draw.add_argument("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg file")
    status = commands.add_parser("status", help="show how far the sweep in a folder is")
    status.add_argument("folder", metavar="DIR")
    report = commands.add_parser("report", help="write an HTML page with figures and tables")
    report.add_argument("folder", metavar="DIR")
    report.add_argument(
        "--out", metavar="DIR", help="its folder (default: DIR/report, or here if DIR is read-only)"
    )
    doctor = commands.add_parser(
        "doctor", help="check the kernels on every node, and print their throughput"
    )
    doctor.add_argument(
        "--device", help="check only this device of this machine, without Ray: cpu, cuda or auto"
    )
    return parser


def script_parser(out: str) -> argparse.ArgumentParser:
    parser = _Parser(description="Flags override the grid of this script.")
    _add_sweep_flags(parser, out)
    return parser


def study_parser(out: str) -> argparse.ArgumentParser:
    parser = _Parser(description="Flags override the study of this script.")
    _add_study_flags(parser, out)
    return parser


def single_values(given: dict[str, Any], command: str) -> dict[str, Any]:
    """Return what `axes` has returned with the one value of each flag, and refuse several."""

    def only(flag: str, values: list[Any]) -> Any:
        if len(values) > 1:
            raise InputError(f"{command} takes one value for {flag}; oga sweep takes several")
        return values[0]

    found = {
        name: only(_flag(name), values) for name, values in given.items() if name != "parameters"
    }
    if fixed := given.get("parameters"):
        found["parameters"] = {
            name: only(f"--parameter {name}", own) for name, own in fixed.items()
        }
    return found


def _check_value(name: str, value: object) -> None:
    """Raise an InputError if a flag cannot take this value.

    A problem is checked when it is loaded.
    """
    if name == "dim":
        whole_number(name, value, 1)
    elif name != "problem":
        clean(name, value)


def axes(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the checked values of the settings that were given."""
    given = {
        name: values
        for name in ("problem", "dim", *CHOICES)
        if (values := getattr(arguments, name, None))
    }
    for name, values in given.items():
        for value in values:
            try:
                _check_value(name, value)
            except InputError as error:
                raise InputError(f"{_flag(name)}: {str(error).removeprefix(f'{name} ')}") from None
    words = getattr(arguments, "parameter", None)
    return given | ({"parameters": parameters(words)} if words else {})


def options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {option.name: getattr(arguments, option.name) for option in fields(Options)}
