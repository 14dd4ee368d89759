"""A file that a problem has read, as it is known later without its path.

People publish their results folders.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

HEAD_BYTES = 1 << 20  # So many first bytes tell a table from any other file, however large it is.


@dataclass(frozen=True)
class Source:
    """A file's name without its folder, and the SHA-256 of its first `size` bytes.

    A log that grows keeps those.
    """

    name: str
    size: int = 0
    sha256: str | None = None

    @classmethod
    def of(cls, path: Path) -> "Source":
        size = min(path.stat().st_size, HEAD_BYTES)
        return cls(path.resolve().name, size, _digest(path, size))

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> "Source | None":
        """Return the source that is stored with a network, if any.

        Format 3 has a path in its place.
        """
        if "input_file" in facts:
            return cls(**facts["input_file"])
        if "source" in facts:
            return cls(without_folder(facts["source"]))
        return None

    def likeness_of(self, path: Path) -> str | None:
        """Return what an existing file shares with this one: its "content", or else its "name", as
        an edited one does.
        """
        if not path.is_file():
            return None
        if _digest(path, self.size) == self.sha256:
            return "content"
        return "name" if path.resolve().name == self.name else None


def without_folder(path: str) -> str:
    """Return the last part of a path, with either kind of slash."""
    return PureWindowsPath(path).name


def _digest(path: Path, size: int) -> str:
    with path.open("rb") as file:
        return hashlib.sha256(file.read(size)).hexdigest()
