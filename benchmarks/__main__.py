"""python -m benchmarks [SECTION ...] [--device cuda]"""

import argparse
import importlib
import os
import platform

import torch

# Each section's module and function. A module is imported only when it is run, as some need
# scikit-fem or Ray.
SECTIONS = {
    "kernels": "kernels.against_dgemm",
    "algebra": "kernels.algebra_against_dgemm",
    "threads": "threads.second_core",
    "preset": "auto_against_preset.against_the_release",
    "first-gpu": "first_gpu.table",
    "host-share": "first_gpu.host_share",
    "launches": "launches.per_step",
    "elements": "rivals.against_finite_elements",
    "runge": "rivals.on_the_runge_function",
    "networks": "rivals.against_gradient_descent",
    "surrogates": "surrogates.against_a_gaussian_process",
    "tables": "tables.reading",
    "auto": "auto.known",
    "auto-records": "auto.records",
    "auto-textbook": "auto.textbook",
    "auto-unseen": "auto.unseen",
    "auto-transients": "auto.unseen_transients",
    "auto-logs": "auto.logs",
    "auto-spans": "auto.longer_spans",
    "auto-preset": "auto_against_preset.on_its_problems",
    "quantities": "quantities.public",
    "quantities-flows": "quantities.flows",
    "quantities-honesty": "quantities.honesty",
    "quantities-price": "quantities.price",
    "parts": "parts.public",
    "parts-files": "parts.from_files",
    "parts-bar": "parts.iron_bar",
    "modes": "modes.public",
    "modes-drawn": "modes.drawn",
    "modes-count": "modes.by_count",
    "modes-elements": "modes.by_elements",
    "studies-ishigami": "studies.ishigami",
    "studies-cookies": "studies.cookies",
    "studies-fin": "studies.fin",
    "studies-shoulder": "studies.shoulder",
    "studies-coverage": "studies.coverage",
    "studies-workers": "studies.workers",
    "studies-size": "studies.size",
    "inverse": "inverse.constants",
    "inverse-field": "inverse.field",
    "inverse-coverage": "inverse.coverage",
    "inverse-intervals": "intervals.coverage",
    "inverse-size": "inverse.by_size",
    "systems": "systems.quick",
    "systems-long": "systems.long",
    "systems-size": "systems.by_size",
    "kinds": "kinds.with_the_preset",
    "estimates": "estimates.against_truth",
    "estimate-price": "estimates.price",
    "honesty": "estimates.honesty",
    "honesty-further": "estimates.honesty_further",
    "start-up": "orchestration.start_up",
    "first-run": "everyday.first_run",
    "first-commands": "everyday.first_commands",
    "forecasts": "forecasts.against_the_clock",
    "idle": "everyday.idle_machine",
    "busy": "everyday.busy_machine",
    "shards": "orchestration.shards",
    "short-runs": "orchestration.short_runs",
    "resume": "resume.after_a_kill",
    "large-grid": "orchestration.large_grid",
    "scaling": "scaling.growth",
    "memory": "scaling.large_dictionary",
    "authors-fits": "authors.fits",
    "slowest-rows": "authors.slowest_rows",
    "textbook": "textbook.compare",
    "authors-equations": "authors.equations",
}

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument(
    "sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)"
)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
arguments = parser.parse_args()
if unknown := set(arguments.sections) - SECTIONS.keys():
    parser.error(f"unknown section {unknown.pop()}")
device = torch.device(arguments.device)
hardware = (
    torch.cuda.get_device_name(device) if device.type == "cuda" else f"{platform.machine()} CPU"
)
print(
    f"{hardware}, {os.cpu_count()} cores, "
    f"{torch.get_num_threads()} threads, torch {torch.__version__}"
)
for name in arguments.sections or SECTIONS:
    print(f"\n## {name}", flush=True)
    module, _, function = SECTIONS[name].partition(".")
    for line in getattr(importlib.import_module(f"benchmarks.{module}"), function)(device):
        print(line, flush=True)
