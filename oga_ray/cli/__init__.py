"""The `oga` command, and the command line of a sweep script.

Nothing heavy is imported until the flags are read, so that help and mistakes get a quick answer.
"""

import contextlib
import gc
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from oga_ray.cli import flags
from oga_ray.cli.tables import with_tables
from oga_ray.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from oga_ray.service.study.study import Study
    from oga_ray.service.sweep.grid import Sweep


@contextlib.contextmanager
def _large_imports() -> Iterator[None]:
    """Keep the garbage collector off the libraries' objects, which saves about a second at start
    and exit.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    def command() -> int:
        arguments = flags.main_parser().parse_args(argv)
        if arguments.command in ("status", "report"):
            from oga_ray.cli import reading

            return getattr(reading, arguments.command)(arguments)
        if arguments.command == "evaluate":
            with _large_imports():
                from oga_ray.cli.evaluating import evaluate

            return evaluate(arguments)
        if arguments.command == "draw":
            with _large_imports():
                from oga_ray.cli.drawing import draw

            return draw(arguments)
        if arguments.command == "doctor":
            with _large_imports():
                from oga_ray.cli.doctor import doctor

            return doctor(arguments.device)
        if arguments.command == "study":
            with _large_imports():
                from oga_ray.cli.studying import study

            return study(None, arguments)
        axes = flags.axes(arguments)
        if "problem" not in axes:
            raise InputError(
                "--problem is required: a built-in name such as sines, a problem file, or a table"
            )
        with _large_imports():
            axes = with_tables(axes, arguments)
        if arguments.command == "solve":
            with _large_imports():
                from oga_ray.cli.solving import solve

            return solve(arguments, axes)
        with _large_imports():
            from oga_ray.cli import sweeping

        return sweeping.sweep(None, arguments, axes)

    return _guarded(command)


def run_cli(
    sweep: "Sweep | Sequence[Sweep] | Study",
    out: str | os.PathLike[str],
    *,
    argv: Sequence[str] | None = None,
    summarise: "Callable[[pd.DataFrame], str] | None" = None,
) -> int:
    """Run a sweep as `oga sweep` would, or a study as `oga study` would, and return the exit
    status.

    Flags override the grid and `out`.

    `summarise` turns the sweep's rows of steps/ into the text that replaces the usual closing
    table.
    """

    def command() -> int:
        from oga_ray.cli import sweeping
        from oga_ray.service.sweep.grid import Sweep

        if not isinstance(sweep, Sweep | Sequence):
            from oga_ray.cli import studying

            return studying.study(sweep, flags.study_parser(os.fspath(out)).parse_args(argv))
        arguments = flags.script_parser(os.fspath(out)).parse_args(argv)
        return sweeping.sweep(
            sweep, arguments, with_tables(flags.axes(arguments), arguments), summarise
        )

    return _guarded(command)


def _guarded(command: Callable[[], int]) -> int:
    try:
        return command()
    except InputError as error:
        message = f"error: {error}"
        status = 2
    except KeyboardInterrupt:
        message = "interrupted: finished runs are stored, and the same command resumes"
        status = 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        message = f"error: {error}; finished runs are stored, and the same command resumes"
        status = 1
    print(" ".join(message.splitlines()), file=sys.stderr)
    return status
