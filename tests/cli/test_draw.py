import pytest

from oga_ray.cli import main
from tests.support import ROOT


@pytest.mark.parametrize(
    ("example", "words"),
    [("wall_bridge", "regions: concrete, wood, aluminium"), ("bracket", "hole")],
)
def test_a_shape_is_drawn_with_its_names(tmp_path, capsys, example, words):
    out = tmp_path / "shape.svg"

    assert main(["draw", "--problem", f"{ROOT}/examples/{example}.toml", "--out", str(out)]) == 0
    assert words in capsys.readouterr().out
    assert "x_max" in out.read_text()


def test_a_solid_is_drawn_before_it_has_an_equation(tmp_path, capsys):
    path = tmp_path / "block.toml"
    path.write_text(
        "[domain]\nbox = [[0, 2], [0, 1], [0, 1]]\n"
        "without.bore.cylinder = { ends = [[1, 0.5, 0], [1, 0.5, 1]], radius = 0.2 }\n"
    )

    assert main(["draw", "--problem", str(path), "--out", f"{tmp_path}/block.png"]) == 0
    assert "z_max, bore" in capsys.readouterr().out
    assert (tmp_path / "block.png").stat().st_size > 10_000
