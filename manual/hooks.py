"""MkDocs hooks, so that one set of pages reads well both in the repository and on the site."""

import os
import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
sys.path.insert(0, str(ROOT))

#: Pages that lie outside docs/, and their names on the site.
_OUTSIDE = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")
_GENERATED = re.compile(r"^\*`make docs` adds the (.+) here, from the code\.\*$", re.MULTILINE)
_LANGUAGES = {".py": "python", ".sh": "sh", ".toml": "toml", ".json": "json", ".cff": "yaml"}


def on_config(config: MkDocsConfig) -> None:
    """A page that the navigation does not list goes under "In depth"."""
    sections = {name: pages for section in config.nav for name, pages in section.items()}
    listed = [page for pages in sections.values() for page in pages]
    sections["In depth"] += [p.name for p in sorted(DOCS.glob("*.md")) if p.name not in listed]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages outside docs/, and one for each source file that a page links to."""
    for path, name in _OUTSIDE.items():
        files.append(File.generated(config, name, content=path.read_text()))
    pages = [*_OUTSIDE, *DOCS.rglob("*.md")]
    linked = {(p.parent / link).resolve() for p in pages for link in _LINK.findall(p.read_text())}
    for path in sorted(linked):
        if path.is_file() and (name := _site_name(path)).startswith("source/"):
            code = f"````{_LANGUAGES.get(path.suffix, 'text')}\n{path.read_text()}````\n"
            content = f"# `{path.relative_to(ROOT)}`\n\n{code}"
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, name, content=content, inclusion=hidden))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point each link at its place on the site, and fill in the references."""
    from manual.reference import SECTIONS

    name = page.file.src_uri
    if name.startswith("source/"):
        return markdown
    source = next((path for path in _OUTSIDE if _OUTSIDE[path] == name), DOCS / name)

    def on_site(link: re.Match[str]) -> str:
        return os.path.relpath(_site_name((source.parent / link[0]).resolve()), Path(name).parent)

    return _GENERATED.sub(lambda line: SECTIONS[line[1]](), _LINK.sub(on_site, markdown))


def _site_name(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return _OUTSIDE.get(path) or f"source/{path.relative_to(ROOT).as_posix().lstrip('.')}.md"
