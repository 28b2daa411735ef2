import ast
import re

import yaml

import qtml

LAYERS = ["physics", "kernels", "shots", "readers", "detector", "simulation", "inference", "runs"]
LAYERS += ["datamodules", "learners", "callbacks", "trainer", "analysis", "paper", "cli"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way(root):
    for path in (root / "qtml").rglob("*.py"):
        folder = path.relative_to(root / "qtml").parts[0]
        if folder not in ("__init__.py", "__main__.py"):
            above = LAYERS[LAYERS.index(folder) + 1 :] if folder in LAYERS else LAYERS
            assert not [m for m in imports_of(path) if m.startswith(tuple(f"qtml.{layer}" for layer in above))], path


def test_physics_and_kernels_know_no_lightning_and_no_files(root):
    for layer in ("physics", "kernels"):
        for path in (root / "qtml" / layer).rglob("*.py"):
            assert not {m.split(".")[0] for m in imports_of(path)} & {"lightning", "h5py", "pathlib"}, path


def test_the_manual_lists_exactly_the_public_names(root):
    listed = set(re.findall(r"`qtml\.(\w+)", (root / "docs" / "api.md").read_text(encoding="utf-8"))) - {"__all__"}
    assert listed == set(qtml.__all__)
    assert all(getattr(qtml, name).__doc__ for name in qtml.__all__)


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_in_the_manual_lead_somewhere_and_every_figure_is_shown(root):
    linked = set()
    for page in [root / "README.md", root / "CONTRIBUTING.md", *(root / "docs").rglob("*.md")]:
        for link in re.findall(r"\]\(([^):]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), (page, link)
            assert not anchor or anchor in anchors_of(target), (page, link)
            linked.add(target.resolve())
    assert {path.resolve() for kind in ("md", "png") for path in (root / "docs").rglob(f"*.{kind}")} <= linked


def test_the_grey_box_uses_only_public_names(root):
    path = root / "qtml" / "learners" / "grey_box.py"
    assert not [module for module in imports_of(path) if module.startswith("qtml.")]
    attributes = [
        node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.Attribute)
    ]
    assert {a.attr for a in attributes if getattr(a.value, "id", "") == "qtml"} <= set(qtml.__all__)
    assert {a.attr for a in attributes if a.attr.startswith("_")} == {"__init__"}


def test_help_loads_nothing_heavy(launch):
    code = (
        "import sys, qtml.cli.main as m; m.main(['--help']); print({'torch', 'numpy', 'lightning'} & set(sys.modules))"
    )
    output = launch("-c", code).communicate(timeout=60)[0]
    assert "reproduce" in output
    assert output.endswith("set()\n")


def test_a_fit_imports_neither_pandas_nor_xarray(root):
    """They take a second to load, so only what `Run` loads on first use may import them."""
    importing = re.compile(r"^(import|from) (pandas|xarray|qtml.runs.frames|qtml.analysis.law)\b", re.MULTILINE)
    found = {path.name for path in (root / "qtml").rglob("*.py") if importing.search(path.read_text(encoding="utf-8"))}
    assert found == {"frames.py", "law.py"}


def test_the_citation_has_the_packages_version(root):
    assert yaml.safe_load((root / "CITATION.cff").read_text(encoding="utf-8"))["version"] == qtml.__version__
