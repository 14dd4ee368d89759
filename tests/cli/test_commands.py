import re
import runpy
import sys

import pandas as pd
import pytest

from oga_ray.cli import main
from oga_ray.cli.flags import axes, main_parser
from tests.support import ROOT, command, flags


@pytest.mark.parametrize("name", ["solve", "sweep"])
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("--dict-size 0", "--dict-size: must be at least 1"),
        ("--activation relu-1", "unknown activation 'relu-1'"),
        ("--dim 0", "--dim: must be at least 1"),
        ("--problem gabbor", "did you mean 'gabor'"),
        ("--problem missing.toml", "missing.toml: cannot read"),
        ("--out /dev/null/results", "cannot write to /dev/null/results"),
        (
            "--out /tmp/ray/runtime_resources/working_dir_files/pkg/results",
            "give --out an absolute path",
        ),
        ("--out nowhere://bucket", "cannot open nowhere://bucket"),
        ("--quadrature gauss:9000x3", "GB of memory"),
        ("--quadrature gauss:999999999x9 --dim 90", "GB of memory"),
        ("--quadrature gauss:25", "gauss:CELLSxPOINTS"),
        ("--neurons many", "invalid int value"),
        ("--neurons 1e-1", "0.1 is no whole number"),
        ("--dict-size 1,024", "a comma separates two values"),
        ("--dict-size 64..2^14", "is no range"),
        ("--seeds 9..0", "is no range"),
        ("--seeds 0..999999999999", "200,000 runs"),
        ("--dict-size 9^99", "must be at most"),
        ("--target yield", "--target goes with a table"),
        ("--problem missing.csv --target yield", "missing.csv: cannot read the table"),
        ("--gamma nan", "--gamma: must be a number"),
        ("--dictionary normal", "relu3 needs one of the dictionaries"),
        ("--dict-sizes 4", "unrecognized arguments"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(capsys, monkeypatch, tmp_path, name, given, cause):
    monkeypatch.chdir(tmp_path)
    problem = [] if "--problem" in given else ["--problem", "sines"]
    assert main([name, *problem, *given.split()]) == 2
    output = capsys.readouterr()
    assert cause in output.err
    assert (output.out + output.err).count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("sweep --problem sines --shards 0", "shards must be at least 1"),
        ("sweep --problem sines --shards 3 --workers 2", "3 shards need as many workers"),
        ("solve --problem sines --seeds 0 1", "one value for --seed"),
        ("solve --problem sines --plot a.gif", "must end in .png"),
        ("sweep --problem sines --seeds 1..2000 --neurons 1..4000", "the grid has 8,000,000 runs"),
        ("solve", "--problem is required"),
        ("status nothing", "not a results folder"),
        ("report nothing", "not a results folder"),
    ],
)
def test_other_mistakes(capsys, monkeypatch, tmp_path, words, cause):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "values"),
    [
        ("--dict-size 1e6 2^20 2**3 064", [10**6, 2**20, 8, 64]),
        ("--dict-size 64,128, 2.5e2 --dict-size 2^6..2^8", [64, 128, 250, 64, 128, 256]),
        ("--seeds 0..2,7", [0, 1, 2, 7]),
        ("--tolerance 1e-2..1e-4 0.5,2^-2", [1e-4, 1e-3, 1e-2, 0.5, 0.25]),
        ("--activation tanh,sin", ["tanh", "sin"]),
        ("--problem sines,gabor a,b.toml", ["sines", "gabor", "a,b.toml"]),
    ],
)
def test_values_as_people_type_them(words, values):
    assert list(axes(main_parser().parse_args(["sweep", *words.split()])).values()) == [values]


@pytest.mark.parametrize("name", ["solve", "sweep"])
def test_a_dry_run_gives_time_and_memory_that_grow_with_the_run(capsys, tmp_path, name):
    def expected(points):
        words = f"{name} --problem gaussian --neurons 8 --dry-run --quadrature sobol:{points} --out"
        assert main(flags(words, str(tmp_path))) == 0
        return list(
            map(
                float,
                re.search(r"about (\S+) s on one .* (\S+) GB", capsys.readouterr().out).groups(),
            )
        )

    assert all(0 < small < large for small, large in zip(expected(2**18), expected(2**21)))


def test_the_help_lists_the_built_in_problems(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    assert "gabor" in capsys.readouterr().out


@pytest.mark.parametrize(
    "problem", ["sines --dim 1", "sines --dim 4", str(ROOT / "examples/cooled_plate.toml")]
)
def test_solve_stores_and_plots(capsys, tmp_path, problem):
    plot = tmp_path / "out/u.png"
    assert (
        main(
            flags(
                f"solve --neurons 16 --problem {problem}",
                "--out",
                str(plot.parent),
                "--plot",
                str(plot),
            )
        )
        == 0
    )
    output = capsys.readouterr().out
    assert output.splitlines()[1].startswith("estimated error: ")
    assert "stop reason: neurons" in output
    assert len(pd.read_parquet(plot.parent / "networks")) == 16
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("program", "absent"),
    [
        ("import oga_ray.cli.flags as f; f.main_parser()", ["torch", "pandas", "ray"]),
        ("import oga_ray.analysis, oga_ray.analysis.report", ["torch", "ray"]),
        (
            (
                "import oga_ray as o; [getattr(o, n) for n in o.__all__]; "
                "o.solve(o.load_problem('sines', 1), 16)"
            ),
            ["ray"],
        ),
        (
            "import oga_ray as o; o.solve(o.load_problem('sines', 1), 16)",
            ["scipy.stats", "scipy.optimize", "scipy.spatial", "shapely"],
        ),
    ],
)
@pytest.mark.slow
def test_heavy_libraries_load_only_when_needed(program, absent):
    done = command(
        sys.executable,
        "-c",
        f"{program}; import sys; print([n for n in {absent} if n in sys.modules])",
    )
    assert done.stdout.strip() == "[]"


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(path.name for path in (ROOT / "sweeps").glob("*.py")))
def test_every_script_plans_and_a_dry_run_writes_nothing(capsys, monkeypatch, tmp_path, script):
    monkeypatch.setattr(sys, "argv", [script, "--dry-run", "--out", str(tmp_path / "out")])
    with pytest.raises(SystemExit) as ended:
        runpy.run_path(str(ROOT / "sweeps" / script), run_name="__main__")
    assert ended.value.code == 0
    assert "0 already done" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


def test_every_run_of_the_paper_is_stored(capsys, monkeypatch):
    monkeypatch.setattr(
        sys, "argv", ["paper.py", "--dry-run", "--out", str(ROOT / "results/paper")]
    )
    with pytest.raises(SystemExit):
        runpy.run_path(str(ROOT / "sweeps/paper.py"), run_name="__main__")
    assert "already done, 0 to compute" in capsys.readouterr().out
