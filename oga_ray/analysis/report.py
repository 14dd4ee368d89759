"""One HTML page for a results folder, with its figures and tables as files beside it."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from oga_ray.analysis import studies, tables, text
from oga_ray.analysis.figures import panels
from oga_ray.analysis.overview import overview
from oga_ray.analysis.parameters import expand_parameters
from oga_ray.store.folder import Damaged, Folder
from oga_ray.store.schema import SCHEMAS
from oga_ray.store.studies import StudyRecord, studies_in

LONG_TABLE = 60  # A table with more rows than this starts folded.
CAPTIONS = {
    "summary": (
        "Summary",
        "The returned networks, as means over seeds. "
        "The estimated error is relative and comes from the data alone; "
        "runs from before there was one are unchecked. "
        "The centred error is the same, relative to the solution's "
        "variation. The order is fitted over the last two doublings of n.",
    ),
    "fitted": (
        "Fitted parameters",
        "Found from observations. The standard error includes the solver's own error.",
    ),
    "quantities": (
        "Quantities",
        "Each has an estimated error of its own. It is infinite for one that has no limit.",
    ),
    "unknowns": (
        "Unknowns",
        "The errors of each unknown of a system, as means over seeds. The summary has the worst.",
    ),
    "estimated-error": (
        "Estimated error",
        "Where no solution is known: the relative L² error, from the data alone.",
    ),
    "smallest-dictionary": (
        "Smallest dictionary",
        (
            "The smallest size whose fitted order is at least 90% of the optimal one. A dash: "
            "none of those tried."
        ),
    ),
    "l2-convergence": (
        "L² convergence",
        "Mean and spread over seeds, and the order between neighbouring rows.",
    ),
    "h1-convergence": ("H¹ convergence", "The same for the H¹ seminorm."),
    "indicator": (
        "Indicator",
        (
            "Unchecked runs without a known solution: "
            "the L² change since half as many neurons. No error bound."
        ),
    ),
}


def _tables(runs: pd.DataFrame, steps: pd.DataFrame) -> dict[str, pd.DataFrame]:
    if steps.empty:
        return {}
    unknown = steps[steps.l2_error.isna()]
    unchecked = runs.run_id[runs.estimated_error.isna()]
    found = {
        "summary": text.summary(runs, steps),
        "fitted": text.fitted(runs),
        "quantities": text.quantities(runs),
        "unknowns": text.by_unknown(runs),
        "l2-convergence": tables.convergence_table(steps),
        "h1-convergence": tables.convergence_table(steps, "h1_error"),
        "estimated-error": tables.convergence_table(unknown, "estimated_error"),
        "indicator": tables.convergence_table(unknown[unknown.run_id.isin(unchecked)], "indicator"),
    }
    if steps.dict_size.nunique() > 1 and steps.l2_error.notna().any():
        found["smallest-dictionary"] = tables.smallest_dictionary(steps)
    return {name: found[name] for name in CAPTIONS if name in found and not found[name].empty}


class _ReportFiles:
    """Writes figures and tables as files, and returns what the page needs of each."""

    def __init__(self, out: Folder) -> None:
        self._out = out
        self.written: set[str] = set()

    def _write(self, name: str, data: bytes) -> None:
        self._out.write(name, data)
        self.written.add(name)

    def figure(self, name: str, title: str, figure: Figure) -> dict[str, str]:
        with warnings.catch_warnings():
            # A name in a script that the font lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            for kind in ("pdf", "png"):
                image = io.BytesIO()
                figure.savefig(image, format=kind, dpi=130)
                self._write(f"figures/{name}.{kind}", image.getvalue())
                figure.set_layout_engine("none")  # It is laid out now.
        return {"name": name, "title": title, "png": base64.b64encode(image.getvalue()).decode()}

    def table(self, name: str, title: str, caption: str, table: pd.DataFrame) -> dict[str, Any]:
        self._write(f"tables/{name}.csv", text.as_csv(table).encode())
        self._write(f"tables/{name}.tex", text.as_latex(table).encode())
        cells = text.formatted(table).to_numpy().tolist()
        return {
            "name": name,
            "title": title,
            "caption": caption,
            "columns": list(table),
            "rows": cells,
        }


def _section_on(study: StudyRecord, finished: set[str], files: _ReportFiles) -> dict[str, Any]:
    """Write a study's files, and return what the page shows of it."""
    name = f"study-{study.id[:8]}"
    drawn = enumerate(studies.figures_of(study), start=1)
    return {
        "name": name,
        "title": studies.title_of(study),
        "lines": studies.lines_on(study, finished),
        "warnings": study.warnings,
        "figures": [files.figure(f"{name}-{number:02}", *each) for number, each in drawn],
        "tables": [
            files.table(f"{name}-{own}", own.capitalize(), caption, study.tables[own])
            for own, caption in studies.CAPTIONS.items()
            if own in study.tables
        ],
    }


def write_report(folder: Folder, out: Folder) -> str:
    """Write the page with its figures and tables, and return the page's location."""
    damaged: list[Damaged] = []
    state, runs = overview(folder, damaged.append)
    records = studies_in(folder, damaged.append)
    # The runs of a study differ in all its parameters at once, so they make no curves.
    is_swept = ~runs.run_id.isin({run_id for study in records for run_id in study.run_ids})
    intact = folder.intact(runs[is_swept].to_dict("records"), damaged.append)
    runs = expand_parameters(runs)
    steps = expand_parameters(folder.frame("steps", damaged.append, intact))
    swept = expand_parameters(runs[runs.run_id.isin(intact)][SCHEMAS["runs"].names])

    files = _ReportFiles(out)
    figures = [
        files.figure(panel.name, panel.title, panel.figure) for panel in panels(steps, swept)
    ]
    shown = [
        files.table(name, *CAPTIONS[name], table) for name, table in _tables(swept, steps).items()
    ]
    finished = set(runs.run_id[runs.status == "done"])
    sections = [_section_on(study, finished, files) for study in records]
    _remove_outdated(out, files.written)

    def listed(rows: pd.DataFrame, column: str) -> list[tuple[str, str]]:
        keys = ["run_id", *tables.setting_columns(runs), "seed"]
        labels = text.formatted(rows[keys]).to_dict("records")
        return [
            (" ".join(f"{k}={v}" for k, v in label.items()), note)
            for label, note in zip(labels, rows[column])
        ]

    template = jinja2.Template(
        Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True
    )
    page = template.render(
        title=folder.location.rpartition("/")[2],
        state=state,
        studies=sections,
        figures=figures,
        tables=shown,
        long=LONG_TABLE,
        failed=listed(runs[runs.status == "failed"], "error"),
        damaged=list(map(str, damaged)),
        warned=listed(runs[runs.warnings.notna()], "warnings"),
    )
    out.write("index.html", page.encode())
    return f"{out.location}/index.html"


def _remove_outdated(out: Folder, written: set[str]) -> None:
    """Delete the files of an earlier report that this one lacks.

    Figures are numbered, so those of a growing sweep change their names.
    """
    try:
        earlier = set(out.read(".written").decode().splitlines())
    except FileNotFoundError:
        earlier = set()
    for name in earlier - written:
        if name.partition("/")[0] in ("figures", "tables") and name.count("/") == 1:
            out.delete(name)
    out.write(".written", "\n".join(sorted(written)).encode())
