import csv
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import qtml
from qtml.inference.assessment.checks.predictions import self_consistency
from qtml.runs.wording import quantity

HOSTILE = "=<script>document.title='ran'</script> $x_{ & 5%"


@pytest.fixture
def odd_run(runs, tmp_path):
    """A run whose config, source and one parameter have text that means something in HTML, LaTeX and spreadsheets."""
    folder = Path(shutil.copytree(runs["plain"].folder, tmp_path / "run"))
    text = (folder / "results.json").read_text(encoding="utf-8").replace('"eta"', json.dumps(HOSTILE))
    (folder / "results.json").write_text(text, encoding="utf-8")
    (folder / "config.yaml").write_text(f"# </pre>{HOSTILE}")
    return folder


def test_page_is_self_contained_and_leads_with_the_failed_checks(odd_run):
    page = qtml.report(odd_run).read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert (
        page.index("Verdict: These numbers cannot be trusted")
        < page.index("FAILED, no term left out")
        < page.index("<h2>Parameters")
    )
    assert qtml.Run(odd_run).results["data"]["sha256"] in page
    assert "The data are simulated" in page
    assert "<script" not in qtml.Run(odd_run)._repr_html_()


def test_a_browser_draws_every_figure_and_shows_users_text_as_text(odd_run, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium on the PATH")
    qtml.report(odd_run)
    probe = """<iframe src="run/report.html" onload="const d = this.contentDocument;
        document.body.innerText = JSON.stringify({
        drawn: [...d.images].filter(i => i.naturalWidth > 100).map(i => i.parentNode.id), title: d.title,
        cell: d.querySelectorAll('tbody tr')[2].cells[0].innerText.length})"></iframe>"""
    (tmp_path / "probe.html").write_text(probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom" + " --no-sandbox" * (
        os.geteuid() == 0
    )
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    found = json.loads(re.search(r"<body>(.*)</body>", subprocess.check_output(command, text=True, timeout=120))[1])
    assert found["drawn"][:4] == ["mean_record", "tomography", "spectrum", "budget"]
    assert found["drawn"][4:] == ["training", "trajectories", "bloch_sphere", "operators", "self_consistency", "drift"]
    assert found["title"].startswith("qtml report")
    assert found["cell"] == len(HOSTILE)


def test_exports_hold_the_numbers_and_keep_names_inert(cli, odd_run):
    cli("report --export out", odd_run)
    rows = {
        row["name"]: row for row in csv.DictReader(Path("out/parameters.csv").read_text(encoding="utf-8").splitlines())
    }
    omega_r = qtml.Run(odd_run).results["parameters"]["omega_r"]
    assert float(rows["omega_r"]["stderr_mhz"]) == pytest.approx(omega_r["stderr"] / (2 * np.pi))
    assert f"'{HOSTILE}" in rows
    assert r"\$x\_\{ \& 5\%" in Path("out/parameters.tex").read_text(encoding="utf-8")
    assert Path("out/drift.pdf").read_bytes().startswith(b"%PDF")
    Path("notes.html").write_text("mine")
    assert "already exists" in cli("report --out notes.html", odd_run, fails=True)
    assert Path("notes.html").read_text() == "mine"


def test_a_networks_report_has_its_losses_and_no_parameters(runs, tmp_path):
    page = qtml.report(runs["network"], tmp_path / "page.html").read_text(encoding="utf-8")
    assert 'id="training"' in page
    assert "<h2>Parameters" not in page


def test_self_consistency_is_the_weighted_distance_from_the_diagonal():
    predicted = np.array([0.1] * 10 + [0.9] * 30)
    happened = np.array([1] * 3 + [0] * 7 + [1] * 27 + [0] * 3)
    assert self_consistency(predicted, happened)["epsilon"] == pytest.approx(np.sqrt(10 * 0.2**2 / 40))


@pytest.mark.parametrize(
    ("entry", "text"),
    [
        ({"value": 1.39512, "stderr": 0.01234, "interval": [1.37, 1.42]}, "1.395 ± 0.012"),
        ({"value": 0.0, "stderr": 0.01, "interval": [0.0, 0.0196], "at_bound": True}, "< 0.02 (95%)"),
        ({"value": 1.0, "stderr": 0.01, "interval": [0.98, 1.0], "at_bound": True}, "> 0.98 (95%)"),
        ({"value": None, "interval": [55.0, None]}, "> 55 (95%)"),
        ({"value": 0.3, "determined": False}, "not determined"),
    ],
)
def test_quantities_are_worded_for_what_is_known(entry, text):
    assert quantity(entry) == text
