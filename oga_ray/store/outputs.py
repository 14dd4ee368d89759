"""Files that the user names: they never replace an input or a stored result, and appear whole or
not at all.
"""

import contextlib
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from oga_ray.errors import InputError
from oga_ray.problem.tables.source import Source
from oga_ray.store.files import reason, stored_part


def check_output(
    flag: str, path: Path, inputs: Iterable[str | None] = (), sources: Iterable[Source] = ()
) -> None:
    """Refuse a path that leads to an input or among stored results, by whatever links.

    The `inputs` are this command's own. The `sources` are the tables of a problem, wherever they
    may be by now.
    """
    for each in filter(None, inputs):
        given = Path(each).expanduser()
        if path.exists() and given.exists() and path.samefile(given):
            raise InputError(f"{flag}: {path} is the input {given}, and would be overwritten")
    for source in sources:
        if likeness := source.likeness_of(path):
            raise InputError(
                f"{flag}: {path} has the {likeness} of the input {source.name}, "
                "and would be overwritten"
            )
    for place in (path.resolve(), path.parent.resolve() / path.name):
        if part := stored_part(place):
            raise InputError(
                f"{flag}: {path} lies in {part}, which holds stored results: write elsewhere"
            )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary file with the same suffix, which takes the place of `path`
    if all goes well.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from None
    finally:
        temporary.unlink(missing_ok=True)
