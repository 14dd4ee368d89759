"""The built-in problems, each a file in this folder.

The help lists them, so nothing heavy is imported.
"""

from pathlib import Path

BUILTIN = Path(__file__).parent


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN.glob("*.toml"))
