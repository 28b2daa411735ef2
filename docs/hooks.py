"""What MkDocs needs beside mkdocs.yml: the pages that lie outside docs/, and the list of the reference."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import qtml

ROOT = Path(__file__).parent.parent
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
DOWNLOADS = ("CITATION.cff", "configs/**/*.yaml", "notebooks/*.ipynb")
# What public methods return, though it has no public name.
RETURNED = ("qtml.analysis.profile.Profile", "qtml.analysis.law.Law")


def on_files(files: Files, config: Any) -> Files:
    for source, page in PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    for path in (path for pattern in DOWNLOADS for path in ROOT.glob(pattern)):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written to work in a checkout, where those files are one folder further up."""
    markdown = re.sub(r"\]\(\.\./((?:\.\./)*(?:CONTRIBUTING|CITATION|configs/|notebooks/))", r"](\1", markdown)
    markdown = re.sub(r"\]\(\.\./((?:\.\./)*)README\.md", r"](\1index.md", markdown)
    return markdown + _reference() if page.file.src_uri == "reference.md" else markdown


def on_page_content(html: str, **_: Any) -> str:
    """Ω_R and its like get a true subscript, outside code and tags."""
    pattern = r"<code.*?</code>|<[^>]*>|([ΩΓγ])_(\w+)"
    return re.sub(pattern, lambda found: f"{found[1]}<sub>{found[2]}</sub>" if found[1] else found[0], html, flags=re.S)


def _reference() -> str:
    """Every public name, with those of its members that api.md names."""
    spans = re.findall(r"`([^`]+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    members = "|".join(sorted({word for span in spans for word in re.findall(r"\b[a-z]\w+", span)}))
    options = f"    options:\n      filters: ['^({members})$']\n"
    names = [*(f"qtml.{name}" for name in sorted(qtml.__all__, key=str.lower)), *RETURNED]
    inherited = {"qtml.Learner": "      inherited_members: true\n"}
    return "".join(f"\n::: {name}\n{options}{inherited.get(name, '')}" for name in names)
