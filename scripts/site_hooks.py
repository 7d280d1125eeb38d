"""MkDocs hooks. They add what lies outside docs/ to the site, and write its Python reference."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import distkkf

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
LINK = re.compile(r"(?<=\]\()(?!http)[^)#]+")
# A class has more members than are public. Those that the manual names are.
MANUAL = "python.md", "models.md", "plugins.md"


def on_files(files, config):
    pages = {page: (ROOT / name).read_text() for name, page in PAGES.items()}
    for name, text in (pages | {"signatures.md": reference()}).items():
        files.append(File.generated(config, name, content=text))
    for source in [*(ROOT / name for name in PAGES), *(ROOT / "docs").rglob("*.md")]:
        for link in LINK.findall(source.read_text()):
            target = (source.parent / link).resolve()
            if target.is_file() and in_site(target) not in files.src_uris:
                files.append(File.generated(config, in_site(target), content=target.read_bytes()))
    return files


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri
    folder = ROOT if uri in PAGES.values() else (ROOT / "docs" / uri).parent
    up = "../" * uri.count("/")
    return LINK.sub(lambda link: up + in_site((folder / link[0]).resolve()), markdown)


def in_site(file):
    name = file.relative_to(ROOT).as_posix()
    if name in PAGES:
        return PAGES[name]
    return name.removeprefix("docs/") if name.startswith("docs/") else f"files/{name}.txt"


def reference():
    manual = "".join((ROOT / "docs" / page).read_text() for page in MANUAL)
    named = set(re.findall(r"\b[a-z]\w*", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    parts = ["# Signatures\n\nThis page is made from the docstrings.\n"]
    for name in distkkf.__all__:
        value = getattr(distkkf, name)
        own = (
            {*vars(value), *getattr(value, "__annotations__", ())}
            if isinstance(value, type)
            else ()
        )
        members = sorted(named.intersection(own)) or "false"
        options = f"members: {members}\n      show_root_full_path: false"
        parts.append(f"::: {value.__module__}.{name}\n    options:\n      {options}\n")
    return "\n".join(parts)
