"""A MkDocs hook that puts the README, the examples and the other files outside docs/ on the site.

Links are written as they work in the repository. This hook points them at the same files' pages on the site.
"""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
PUBLISHED = [
    "README.md", "CHANGELOG.md", "LICENSE", "CITATION.cff",
    "examples/*.py", "examples/*.ipynb", "examples/data/README.md", "examples/data/*.LICENSE",
]  # fmt: skip
CODE_OR_LINK = re.compile(r"^(`{3,}).*?^\1|\]\((?!\w+:)(?P<target>[^)#\s]+)", re.DOTALL | re.MULTILINE)


def place_on_site(source: str) -> str:
    """Where a file of the repository is, among the site's sources."""
    if source.startswith("docs/"):
        return source.removeprefix("docs/")
    return "index.md" if source == "README.md" else source.removesuffix(".md") + ".md"


def published() -> dict[str, str]:
    """The files outside docs/, by their places on the site."""
    sources = [path.relative_to(ROOT).as_posix() for pattern in PUBLISHED for path in sorted(ROOT.glob(pattern))]
    return {place_on_site(source): source for source in sources}


def fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"


def as_markdown(source: str) -> str:
    text = (ROOT / source).read_text(encoding="utf-8")
    if source.endswith(".md"):
        return text
    if source.endswith(".ipynb"):
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        parts = [body if kind == "markdown" else fenced(body, "python") for kind, body in cells]
        return "\n\n".join([*parts, f"To run this notebook and see its plots, open `{source}` in a clone."])
    return f"# {source}\n\n{fenced(text, 'python' if source.endswith('.py') else 'text')}"


def on_files(files, config):
    for place, source in published().items():
        files.append(File.generated(config, place, content=as_markdown(source)))
    return files


def on_page_markdown(markdown, page, config, files):
    place = page.file.src_uri
    folder = posixpath.dirname(published().get(place, f"docs/{place}"))

    def moved(match):
        if match["target"] is None:
            return match[0]
        target = place_on_site(posixpath.normpath(posixpath.join(folder, match["target"])))
        return "](" + posixpath.relpath(target, posixpath.dirname(place) or ".")

    return CODE_OR_LINK.sub(moved, markdown)
