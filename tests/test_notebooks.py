from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_finds_the_device_and_shows_tables(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    check = "for p in map(run.results['parameters'].get, ('omega_r', 'gamma_d', 'eta')): print(p['value'], p['stderr'])"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    found = [map(float, line.split()) for line in notebook.cells[-1].outputs[0].text.splitlines()]
    for (value, stderr), true in zip(found, (1.395, 1.176, 0.1469), strict=True):
        assert abs(value - true) < 3.5 * stderr < 0.3 * true
    pages = [
        output.get("data", {}).get("text/html", "") for cell in notebook.cells for output in cell.get("outputs", ())
    ]
    assert sum("<table>" in page for page in pages) >= 2
