"""MkDocs hooks. The pages link to each other and to the repository's files as a reader of the sources needs them."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_LINK = re.compile(r"(?<!!)\[([^\]\n]+)\]\((?!https?:|#)([^)#]+)(#[^)]*)?\)")


def on_files(files: Files, config: Any) -> Files:
    """The README is the first page."""
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text().replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, page: Any, files: Files, **_: Any) -> str:
    """A link to a file outside docs/ becomes its text. A link that leads nowhere stays, for the build to refuse."""

    def shown(link: re.Match[str]) -> str:
        folder = "" if page.file.src_uri == "index.md" else "docs"
        path = posixpath.normpath(posixpath.join(folder, link[2]))
        is_outside = not files.get_file_from_path(link[2]) and (ROOT / path).exists()
        return link[0] if not is_outside else f"`{path}`" if link[1].strip("/") in path else f"{link[1]} (`{path}`)"

    return _LINK.sub(shown, markdown)
