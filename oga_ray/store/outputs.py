"""Files that the user names: they never replace an input or a stored result, and appear whole or not at all."""

import contextlib
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from oga_ray.errors import InputError
from oga_ray.store.files import reason, stored_part


def check_output(flag: str, path: Path, inputs: Iterable[str | None] = ()) -> None:
    """Refuse a path that leads to one of the `inputs` or among stored results, by whatever links."""
    for source in (Path(each).expanduser() for each in inputs if each):
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{flag}: {path} is the input {source}, and would be overwritten")
    for place in (path.resolve(), path.parent.resolve() / path.name):
        if part := stored_part(place):
            raise InputError(f"{flag}: {path} lies in {part}, which holds stored results: write elsewhere")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file with the same suffix, which takes the place of `path` if all goes well."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from None
    finally:
        temporary.unlink(missing_ok=True)
