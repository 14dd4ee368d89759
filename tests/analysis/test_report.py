import pandas as pd
import pytest

import oga_ray as oga
from oga_ray.api.records import Record
from oga_ray.cli import main
from oga_ray.service.sweep.grid import plan
from oga_ray.store.folder import Folder
from tests.analysis.browser import seen_in_browser
from tests.support import store_without_ray

NAME = "<img src=x onerror=alert(1)> $\\bad{$ 热"
PROBE = """[[...document.images].map(image => image.naturalWidth > 0),
  document.querySelector("#summary ~ details td").innerText,
  document.querySelector("pre").innerText,
  document.documentElement.scrollWidth <= innerWidth]"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Of a sweep with a failed run, a damaged one, and a hostile name."""
    out = tmp_path_factory.mktemp("results")
    problem = oga.Problem([0, 1], dim=2, target="exp(x*y)", name=NAME)
    tasks = store_without_ray(oga.Sweep(problem, 16, dict_size=[16, 64], seeds=[0, 1]), out)
    (out / "steps" / f"{tasks[0].run_id}.parquet").write_bytes(b"junk")
    Record.of_failure("<b>boom</b>").save(Folder(out), plan([oga.Sweep("gabor", 4)]).tasks[0], 1.0)
    assert main(["report", str(out)]) == 0
    return out / "report"


def test_the_files_of_a_report(report):
    page = (report / "index.html").read_text()
    assert "is damaged" in page
    assert "&lt;b&gt;boom" in page
    assert "<img src=x" not in page
    assert sorted(path.suffix for path in (report / "figures").iterdir()) == [".pdf", ".png"]
    assert sorted(pd.read_csv(report / "tables/summary.csv").seeds) == [1, 2]
    assert (report / "tables/l2-convergence.tex").read_text().startswith(r"\begin{tabular}")


@pytest.mark.slow
def test_the_page_alone_renders_in_a_browser(report, tmp_path):
    seen = seen_in_browser(report / "index.html", tmp_path, PROBE)
    assert seen == [[True], NAME, "<b>boom</b>", True]


def test_a_report_before_any_run_has_finished(tmp_path):
    Folder(tmp_path).check_writable()
    assert main(["report", str(tmp_path)]) == 0
    assert "No run has finished yet" in (tmp_path / "report/index.html").read_text()
