"""`oga study`, and the command line of a study's script."""

import argparse
import ast
from typing import Any

from scipy import stats

from oga_ray.cli import flags
from oga_ray.errors import InputError, unknown
from oga_ray.service.cluster import privacy
from oga_ray.service.cluster.session import Session
from oga_ray.service.options import Options
from oga_ray.service.study import optimisation, uncertainty
from oga_ray.service.study.goal import Goal
from oga_ray.service.study.study import Study, plan_of
from oga_ray.store.folder import Folder


def study(script: Study | None, arguments: argparse.Namespace) -> int:
    """Run a study or an optimisation, print what it finds, and return the exit status."""
    keywords = flags.single_values(flags.axes(arguments), "oga study")
    keywords["vary"] = _varied(arguments.vary or [])
    if script is None and not ("problem" in keywords and keywords["vary"]):
        raise InputError("oga study needs --problem FILE and --vary NAME=LOWEST:HIGHEST")
    plan = plan_of(script.replace(**keywords) if script else Study(**keywords))
    goal = None
    if arguments.maximise is not None or arguments.minimise is not None or arguments.subject_to:
        goal = Goal.read(plan, arguments.maximise, arguments.minimise, arguments.subject_to or [])
    runs = arguments.runs
    if runs is None:
        runs = optimisation.USUAL_RUNS if goal else uncertainty.USUAL_RUNS

    privacy.restore_home()
    folder = Folder(arguments.out)
    with (
        folder.remembering(),
        Session(Options(**flags.options(arguments)), arguments.dry_run) as session,
    ):
        found: optimisation.Optimum | uncertainty.StudyResult
        if goal is None:
            found = uncertainty.sampled(plan, folder, session, runs)
        elif arguments.dry_run:
            optimisation.Optimisation(plan, goal, folder, session, runs).first_batch()
        else:
            found = optimisation.Optimisation(plan, goal, folder, session, runs).finish()
    if arguments.dry_run:
        return 0
    print(f"\n{found}\n\nresults are in {folder.location}")
    return int(isinstance(found, uncertainty.StudyResult) and bool(found.statistics.failed.any()))


def _varied(words: list[str]) -> dict[str, Any]:
    """Read words such as th=3e-4:1.5e-3 and h=norm(25,3)."""
    found: dict[str, Any] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if name in found:
            raise InputError(f"--vary: {name} is given twice")
        try:
            found[name] = _distribution(text) if "(" in text else list(map(float, text.split(":")))
        except InputError:
            raise
        except (ValueError, SyntaxError, TypeError):
            raise InputError(
                f'--vary: cannot read {word!r}: write th=3e-4:1.5e-3, or "h=norm(25, 3)"'
            ) from None
    return found


def _distribution(text: str) -> Any:
    """Return the distribution of scipy.stats that a text names. Its arguments must be numbers."""
    call = ast.parse(text, mode="eval").body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise SyntaxError(text)
    kinds = stats.rv_continuous | stats.rv_discrete
    known = {name: own for name, own in vars(stats).items() if isinstance(own, kinds)}
    name = call.func.id.lower()
    if name not in known:
        raise InputError(f"--vary: {unknown('distribution', name, known)}")
    keywords = {str(each.arg): float(ast.literal_eval(each.value)) for each in call.keywords}
    return known[name](*(float(ast.literal_eval(each)) for each in call.args), **keywords)
