"""Builds the manual into site/, with Zensical.

The pages are written for a reader of the repository: they link to its files, and hold formulas in
TeX. The site gets copies without those links, and formulas in MathML, which a browser typesets with
no script from another host.
"""

import html
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
PAGES = ROOT / "build/docs"
SITE = ROOT / "site"
_LINK = re.compile(r"(?<!!)\[([^\]\n]+)\]\((?!https?:|#)([^)#]+)(#[^)]*)?\)")
_EXAMPLE = re.compile(r"^.*\]\(\.\./(examples/\w+\.toml)\).*$", re.MULTILINE)
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def for_the_site(markdown: str, folder: Path) -> str:
    """Return a page in which each link to a file outside docs/ has become its text."""

    def shown(link: re.Match[str]) -> str:
        text = link[1]
        target = (folder / link[2]).resolve()
        if target.is_relative_to(DOCS):
            return f"[{text}]({target.relative_to(DOCS)}{link[3] or ''})"
        path = str(target.relative_to(ROOT))
        return f"`{path}`" if text.strip("/`") in path else f"{text} (`{path}`)"

    return _LINK.sub(shown, markdown).replace("](docs/", "](")


def with_examples(gallery: str) -> str:
    """Return the gallery with each problem file below its link, which the site cannot follow."""

    def with_file(line: re.Match[str]) -> str:
        return f"{line[0]}\n\n```toml\n{(ROOT / line[1]).read_text()}```"

    return _EXAMPLE.sub(with_file, gallery)


def typeset(page: str) -> str:
    """Return the HTML with MathML in place of TeX."""
    return _FORMULA.sub(
        lambda m: convert(html.unescape(m[2]), display="block" if m[1] == "div" else "inline"), page
    )


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(DOCS, PAGES)
    for source, name in [
        (ROOT / "README.md", "index.md"),
        *((page, page.name) for page in DOCS.glob("*.md")),
    ]:
        text = source.read_text()
        if name == "gallery.md":
            text = with_examples(text)
        (PAGES / name).write_text(for_the_site(text, source.parent))
    subprocess.run(
        [sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT, check=True
    )
    for page in SITE.glob("*.html"):
        page.write_text(typeset(page.read_text()))


if __name__ == "__main__":
    main()
