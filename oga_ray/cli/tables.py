"""The tables among a command's problems.

They are read before torch is imported, so that a refusal comes at once.
"""

import argparse
from typing import Any

from oga_ray.cli.flags import hints
from oga_ray.errors import InputError
from oga_ray.problem.builtin import builtin_names


def with_tables(axes: dict[str, Any], arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the axes with a problem in place of each table, and print a line on what was taken
    from it.
    """
    from oga_ray.problem.tables.files import is_table, read_for_fit

    columns = {name: getattr(arguments, name) for name in ("target", "inputs", "weights")}
    settled = hints(arguments)
    files = [label for label in axes.get("problem", ()) if label not in builtin_names()]
    labels = [label for label in files if is_table(label, arguments.target is not None)]
    if not labels:
        for name in (
            name for name, value in (columns | vars(settled)).items() if value is not None
        ):
            raise InputError(f"--{name.replace('_', '-')} goes with a table as --problem")
        return axes
    tables = {label: read_for_fit(label, **columns, hints=settled) for label in labels}

    from oga_ray.api.files import problem_of_table
    from oga_ray.api.problem import definition_of

    problems = {label: problem_of_table(table, label, **columns) for label, table in tables.items()}
    for problem in problems.values():
        print(f"read {definition_of(problem).origins[0].summary}", flush=True)
    return axes | {"problem": [problems.get(label, label) for label in axes["problem"]]}
