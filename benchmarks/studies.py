"""Studies and optimisations on Ray, beside known answers and finite elements."""

import contextlib
import io
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import skfem
import torch
from skfem.helpers import dot, grad

import oga_ray as oga
from benchmarks import study_cases as cases
from benchmarks.timing import timed
from oga_ray.service.cluster.session import Session
from oga_ray.service.options import Options
from oga_ray.service.study.study import plan_of
from oga_ray.service.study.uncertainty import sampled
from oga_ray.store.folder import Folder


@contextlib.contextmanager
def _quietly() -> Iterator[str]:
    """Yield an empty results folder, and hide the log."""
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        yield out


def ishigami(device: torch.device) -> Iterator[str]:
    with _quietly() as out:
        seconds, found = timed(lambda: oga.run_study(cases.ishigami(), out, runs=256))
    indices = found.sensitivities("q")[["first_order", "total"]].to_numpy().T
    yield (
        f"256 runs in {seconds:.0f} s: the indices are off by "
        f"{np.abs(indices - cases.ISHIGAMI).max():.1e} at most"
    )


def _cookies_by_elements(samples: np.ndarray, cells: int) -> np.ndarray:
    """Solve each sample by quadratic elements on one even mesh, which does not follow the discs."""
    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2),
        skfem.ElementQuad2(),
        intorder=8,
    )
    x = basis.global_coordinates().value
    conduction = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v)))
    whole = conduction.assemble(basis, a=1.0)
    discs = [
        conduction.assemble(basis, a=1.0 * (np.hypot(x[0] - a, x[1] - b) < 0.13))
        for a, b in cases.CENTRES
    ]
    middle = skfem.LinearForm(lambda v, w: (np.abs(w.x - 0.5).max(0) < 0.1) * v).assemble(basis)
    held = basis.get_dofs()
    matrices = (sum((y * disc for y, disc in zip(sample, discs)), whole) for sample in samples)
    return np.array(
        [middle @ skfem.solve(*skfem.condense(each, 100 * middle, D=held)) for each in matrices]
    )


def cookies(device: torch.device) -> Iterator[str]:
    with _quietly() as out:
        seconds, found = timed(lambda: oga.run_study(cases.cookies(0.01), out, runs=128))
    mean, error = found.statistics.loc["q", ["mean", "mean_error"]]
    yield (
        f"128 runs in {seconds:.0f} s: the mean is {mean:.5f} ± {error:.1e}, "
        f"and the published one {cases.COOKIES:.5f}"
    )
    yield f"{len(found.warnings)} warning(s)"
    samples = found.runs.filter(like="y_").to_numpy()
    seconds, values = timed(lambda: _cookies_by_elements(samples, 40))
    yield f"scikit-fem on one core, for the same samples: {values.mean():.5f} in {seconds:.0f} s"


def fin(device: torch.device) -> Iterator[str]:
    with _quietly() as out:
        seconds, best = timed(
            lambda: oga.optimise(
                cases.fin(), out, maximise="flow", subject_to=["mass <= 0.2"], runs=40
            )
        )
    off = best.quantities["flow"] / cases.best_fin(0.2) - 1
    yield (
        f"40 runs in {seconds:.0f} s: the flow is off the closed form's optimum by {off:.1e}, "
        f"with {best.parameters}"
    )


def shoulder(device: torch.device) -> Iterator[str]:
    with _quietly() as out:
        seconds, best = timed(lambda: oga.optimise(cases.shoulder(), out, minimise="peak", runs=20))
    yield (
        f"20 runs in {seconds:.0f} s: the peak stress is {best.objective:.3g}, "
        f"and {best.runs.peak[:8].median():.3g} in the first runs' median"
    )
    yield f"that is with {best.parameters}, and {len(best.warnings)} warning(s)"


def coverage(device: torch.device) -> Iterator[str]:
    """Count how often the true mean is within twice its error."""
    problem = cases.rod("exp(a)*sin(b)", a=1, b=1)
    truth = (np.e - 1) * (1 - np.cos(2)) / 2
    ratios = []
    with _quietly() as out, Session(Options()) as session:
        for seed in range(100):
            study = oga.Study(problem, {"a": [0, 1], "b": [0, 2]}, seed=seed)
            found = sampled(plan_of(study), Folder(f"{out}/{seed}"), session, 16).statistics
            ratios.append(abs(found["mean"].item() - truth) / found["mean_error"].item())
    yield (
        f"{np.less(ratios, 2).sum()} of 100 means are within twice their error; "
        f"the median ratio is {np.median(ratios):.2f}"
    )


def workers(device: torch.device) -> Iterator[str]:
    study = cases.fin().replace(tolerance=3e-8, vary={"th": [1e-2, 1.2e-2]})
    seconds = []
    for count in (1, 2):
        with _quietly() as out:
            own, found = timed(
                partial(oga.run_study, study, out, runs=64, workers=count, threads=1)
            )
        seconds.append(own)
    yield (
        f"64 runs of {found.runs.seconds.median():.1f} s: one worker takes {seconds[0]:.0f} s, "
        f"{seconds[0] / seconds[1]:.2f} times as long as two"
    )


def _cost_of_driver(count: int) -> tuple[float, float]:
    """Return the seconds and the megabytes that a cheap study adds to this process, for
    each run.
    """
    problem = oga.Problem(
        [[0, 1]], parameters={"a": 1}, target="a*x", quantities={"q": {"value": "u", "at": 0.5}}
    )
    study = oga.Study(problem, {"a": [1, 2]}, neurons=2, dict_size=8)
    before = resource.getrusage(resource.RUSAGE_SELF)
    with _quietly() as out, warnings.catch_warnings(action="ignore"):
        oga.run_study(study, out, runs=count)
    after = resource.getrusage(resource.RUSAGE_SELF)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds / count, (after.ru_maxrss - before.ru_maxrss) / 1e3 / count


def size(device: torch.device) -> Iterator[str]:
    for count in (1000, 10_000):
        code = f"from benchmarks.studies import _cost_of_driver; print(*_cost_of_driver({count}))"
        printed = subprocess.run(
            [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE
        ).stdout
        seconds, megabytes = map(float, printed.split()[-2:])
        yield (
            f"{count} runs: the driver takes {1e3 * seconds:.0f} ms and {1e3 * megabytes:.0f} kB "
            "for each"
        )
