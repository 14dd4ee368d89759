"""A run in progress as bytes, to continue it in another worker. Never stored with results."""

import io
import pickle
from typing import Any

from oga_ray.solver.run import Run
from oga_ray.solver.workspace import AnyForm, Workspace


def snapshot(run: Run) -> bytes:
    """Leaves out the workspace and its forms, which any worker can build again."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> Any:
            if isinstance(value, AnyForm):
                return value.rule, value.role
            return "workspace" if value is run.workspace else None

    file = io.BytesIO()
    Pickler(file).dump(run)
    return file.getvalue()


def restore(data: bytes, workspace: Workspace) -> Run:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            return workspace if reference == "workspace" else workspace.form(*reference)

    return Unpickler(io.BytesIO(data)).load()
