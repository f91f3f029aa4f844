"""The pages of the site, so that one set reads well both in the repository and there.

``python -m manual.pages`` writes them into build/manual, from which Zensical builds the site.
"""

import os
import re
import shutil
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"

#: Pages that lie outside docs/, and their names on the site.
_OUTSIDE = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "CHANGELOG.md": "changelog.md",
}
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")
_LANGUAGES = {".py": "python", ".sh": "sh", ".toml": "toml", ".json": "json", ".cff": "yaml"}


def write_pages() -> None:
    """Copy docs/ and the pages outside it, and add one for each source file that they link to."""
    config = yaml.safe_load((ROOT / "mkdocs.yml").read_text())
    folder = ROOT / config["docs_dir"]
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(DOCS, folder, ignore=shutil.ignore_patterns("requirements.txt"))
    shutil.copy(ROOT / "manual" / "iframe-worker.js", folder)
    for page in (*_OUTSIDE, *DOCS.rglob("*.md")):
        if not re.search(rf"'{re.escape(_site_name(page))}'", str(config["nav"])):
            raise SystemExit(f"{page}: is not in the manual. Add it to nav in mkdocs.yml.")
        (folder / _site_name(page)).write_text(_for_site(page))
        for path in ((page.parent / link).resolve() for link in _LINK.findall(page.read_text())):
            if path.is_file() and (name := _site_name(path)).startswith("source/"):
                code = f"````{_LANGUAGES.get(path.suffix, 'text')}\n{path.read_text()}````\n"
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_text(f"# `{path.relative_to(ROOT)}`\n\n{code}")


def _for_site(page: Path) -> str:
    """A page with each link pointed at its place on the site."""

    def on_site(link: re.Match[str]) -> str:
        target = _site_name((page.parent / link[0]).resolve())
        return os.path.relpath(target, Path(_site_name(page)).parent)

    return _LINK.sub(on_site, page.read_text())


def _site_name(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return _OUTSIDE.get(path) or f"source/{path.relative_to(ROOT).as_posix().lstrip('.')}.md"


if __name__ == "__main__":
    write_pages()
