import inspect
import re
import shutil
import sys
import zipfile

import pytest

import oga_ray as oga
from manual.site import with_examples
from oga_ray.api.problem import definition_of
from oga_ray.settings import CHOICES, RULES
from oga_ray.store.schema import SCHEMAS
from tests.support import (
    ROOT,
    command,
    compute_in_process,
    environment,
    quiet_solve,
    share_compiled_kernels,
    store_without_ray,
)

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "oga_ray", source / "oga_ray", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    built = command(
        sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source
    )
    assert built.returncode == 0, built.stdout
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/oga_ray/py.typed").exists()
    share_compiled_kernels(tmp_path / "site/oga_ray")
    shutil.copy(ROOT / "examples/reactor.csv", tmp_path)
    for name in ("epidemic.toml", "logged_rod.toml", "logged_rod.csv"):
        shutil.copy(ROOT / "examples" / name, tmp_path)
    program = """
import oga_ray, oga_ray.cli as cli
assert "/site/" in oga_ray.__file__
assert cli.main("solve --problem gabor --neurons 4 --out out".split()) == 0
assert cli.main(["report", "out"]) == 0
assert cli.main("solve --problem reactor.csv --target yield --neurons 4 --out fit".split()) == 0
assert cli.main("evaluate fit --at reactor.csv --out u.vtu".split()) == 0
for name in ("epidemic", "logged_rod"):
    assert cli.main(f"solve --problem {name}.toml --tolerance 1e-2 --out {name}".split()) == 0
"""
    done = command(
        sys.executable,
        "-c",
        program,
        env=environment(PYTHONPATH=str(tmp_path / "site")),
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere_and_its_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text()
    assert text.startswith("# ")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    for folder in (tmp_path, tmp_path / "examples"):
        shutil.copytree(ROOT / "examples", folder, dirs_exist_ok=True)
    for index, block in enumerate(re.findall(r"```toml\n(.*?)```", text, re.DOTALL)):
        (tmp_path / f"{index}.toml").write_text(block)
        problem = oga.load_problem(f"{index}.toml")
        # It needs only one neuron for each unknown.
        is_ordinary = not definition_of(problem).domain.space
        result = quiet_solve(problem, 4 * len(definition_of(problem).names))
        assert result.stop_reason == ("tolerance" if is_ordinary else "neurons")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    if "results/dict_size" in code:
        sweep = oga.Sweep("sines", 256, dim=2, dictionary=["angles", "grid"], dict_size=[64, 256])
        store_without_ray(sweep, "results/dict_size")
    compute_in_process(monkeypatch)
    if "run_sweep(" in code:  # Ray gets a process of its own.
        done = command(sys.executable, "-c", code, cwd=tmp_path)
        assert done.returncode == 0, done.stdout
    else:
        exec(code, {})


@pytest.mark.slow
def test_the_tests_with_real_servers_have_their_fixtures():
    """CI does not run them. This plan starts nothing."""
    words = ["-o", "addopts=", "-p", "no:cacheprovider", "--setup-plan", "tests/servers"]
    done = command(sys.executable, "-m", "pytest", *words)
    assert done.returncode == 0, done.stdout


def test_the_gallery_shows_every_example_as_it_is():
    gallery = with_examples((ROOT / "docs/gallery.md").read_text())
    examples = ROOT.glob("examples/*.toml")
    assert [path.name for path in examples if path.read_text() not in gallery] == []


def test_the_reference_lists_the_public_names():
    listed = set(
        re.findall(r"^::: oga_ray\.(\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    )
    assert listed >= {*oga.__all__, *(f"analysis.{name}" for name in oga.analysis.__all__)} - {
        "__version__"
    }


def test_the_manual_names_every_setting_and_column():
    settings, results = (
        (ROOT / "docs" / name).read_text() for name in ("settings.md", "results.md")
    )
    assert [name for name in CHOICES if f"`{name}`" not in settings] == []
    columns = {name for schema in SCHEMAS.values() for name in schema.names} - RULES.keys()
    assert [name for name in columns if f"`{name}`" not in results] == []


def test_an_editor_sees_every_setting():
    of_solve, of_sweep = (
        inspect.signature(function).parameters for function in (oga.solve, oga.Sweep)
    )
    assert of_solve.keys() & of_sweep.keys() >= CHOICES.keys()
