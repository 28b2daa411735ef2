"""The page on how a fit works, and CONTRIBUTING's new term, against the code."""

import re

import numpy as np
import pytest

import qtml
from benchmarks.lab import Lab
from qtml.inference.terms import kinds
from qtml.inference.thresholds import THRESHOLDS

FOLDERS = ["terms", "likelihood", "fit", "trajectories", "starts", "assessment"]


@pytest.fixture(scope="module")
def page(root):
    return (root / "docs" / "how-a-fit-works.md").read_text(encoding="utf-8")


def sources(root):
    return {path: path.read_text(encoding="utf-8") for path in (root / "qtml").rglob("*.py")}


def test_the_page_names_each_step_and_its_file(root, page):
    inference = root / "qtml" / "inference"
    listed = dict(re.findall(r"^\| `(\w+)` \| `([\w/]+\.py)`", page, re.MULTILINE))
    begun = re.findall(r"_begin\(\s*(?:self\.)?(\w+),", (inference / "device_fit.py").read_text(encoding="utf-8"))
    assert listed.keys() == set(begun) - {"self"}
    for step, file in listed.items():
        assert f"def {step}(" in (inference / file).read_text(encoding="utf-8")


def test_the_page_has_the_table_of_thresholds_and_each_is_used(root, page):
    assert THRESHOLDS.table() in page
    used = set(re.findall(r"THRESHOLDS\.(\w+)", "".join(sources(root).values())))
    assert used == vars(THRESHOLDS).keys()


def test_the_folders_of_inference_import_one_way(root):
    for path, text in sources(root).items():
        if (folder := path.relative_to(root / "qtml").parts[:2])[0] == "inference" and folder[1] in FOLDERS:
            imported = set(re.findall(r"^from qtml\.inference\.(\w+)", text, re.MULTILINE))
            assert not imported & {*FOLDERS[FOLDERS.index(folder[1]) + 1 :], "device_fit"}, path


def test_the_term_in_contributing_is_one_file_and_one_line(root, tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (root / "CONTRIBUTING.md").read_text(encoding="utf-8"), re.DOTALL)
    exec(next(block for block in blocks if "AtTheEnds" in block), space := {})
    monkeypatch.setattr(kinds, "KINDS", [*kinds.KINDS, space["LatePulse"]()])
    monkeypatch.setattr("qtml.inference.fit.candidates.KINDS", kinds.KINDS)

    # A quarter turn about x takes y to z, and z to −y. So it is the same as reading along other axes.
    arrays = Lab(1.5, duration=1.6, omega_y=1.5).shots(4000)
    axis = arrays["axis"]
    arrays["outcome"] = np.where(axis == "z", -1, 1) * arrays["outcome"]
    arrays["axis"] = np.select([axis == "y", axis == "z"], ["z", "y"], "x")
    run = qtml.fit(arrays, qtml.SDELearner(qtml.RabiModel(free=["omega_y"]), extend=True), root=tmp_path, logger=False)
    assert list(run.results["added"]) == ["late pulse"]
    assert run.results["apparatus"]["late_pulse"] == pytest.approx(np.pi / 2, abs=0.15)
    assert run.learner.fitted_hypothesis().apparatus.numbers.keys() == {"apparatus.late_pulse"}
