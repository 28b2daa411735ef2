"""What a notebook gets from a run."""

import csv
import html
import io
import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import qtml
from benchmarks.cavity_lab import CavityLab
from benchmarks.lab import Lab, telegraph
from qtml.analysis.exports import parameter_csv, parameter_latex
from qtml.detector.calibration import Calibration
from qtml.inference.assessment.summary import summarize
from qtml.inference.assessment.uncertainty import Estimate
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.runs import wording

RATES = (0.5, 1.0, 2.0)


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Γ_d is 0.25 times the condition."""
    parts = [replace(Lab(duration=2.0), gamma_d=rate).shots(2000, seed) for seed, rate in enumerate(RATES)]
    shots = {key: np.concatenate([part[key] for part in parts]) for key in parts[0] if key != "dt"}
    shots |= {"dt": 0.04, "condition": np.repeat(RATES, 2000) * 4}
    return qtml.fit(shots, qtml.SDELearner(vary=["gamma_d"]), root=tmp_path_factory.mktemp("sweep"))


def test_the_printed_error_is_the_exported_one(runs):
    run = runs["detuned"]
    entry, row = run.results["parameters"]["gamma_d"], run.to_dataframe().loc["gamma_d"]
    exported = next(line for line in csv.DictReader(io.StringIO(parameter_csv(run))) if line["name"] == "gamma_d")
    total = np.hypot(entry["stderr"], entry["systematic"])
    assert [entry["error"], row["error"], float(exported["error"])] == pytest.approx([total] * 3)
    printed = next(line for line in repr(run).splitlines() if line.startswith("gamma_d")).split()[3]
    assert float(printed) == pytest.approx(total, rel=0.05)


def test_the_covariance_propagates_to_the_error_of_a_product(runs):
    table, covariance, pair = runs["detuned"].to_dataframe(), runs["detuned"].covariance(), ["gamma_d", "eta"]
    slope = table.loc[pair[::-1], "value"].to_numpy()
    assert slope @ covariance.loc[pair, pair] @ slope == pytest.approx(table.loc["measurement_rate", "error"] ** 2)
    np.testing.assert_allclose(np.diag(covariance), table.loc[covariance.index, "error"] ** 2)


def test_an_older_run_gives_tables_and_a_network_says_why_not(root, runs):
    old = qtml.Run(root / "tests/training/fixtures/run_v1_sde")
    assert old.covariance().loc["eta", "eta"] == pytest.approx(old.to_dataframe().loc["eta", "error"] ** 2)
    assert "trajectories" in old.figures()
    with pytest.raises(qtml.QtmlError, match="no parameters"):
        runs["network"].to_dataframe()


def test_trajectories_are_labelled_in_microseconds(runs):
    shots = runs["shots"][:50]
    found = runs["detuned"].trajectories(shots)
    assert found.dims == ("shot", "time", "observable")
    assert float(found.time[-1]) == pytest.approx(shots.longest * 0.04)
    np.testing.assert_allclose(found.sel(time=0, observable="z")[found.preparation == "-z"], -1, atol=1e-5)


def test_the_report_and_its_figures_show_in_a_notebook(sweep, monkeypatch):
    figures = sweep.figures()
    titles = [panel.get_title() for panel in figures["mean_record"].axes]
    assert all(sum(title.endswith(f"at {label}") for title in titles) == 2 for label in "248")
    assert figures["sweep"]._repr_png_().startswith(b"\x89PNG")
    monkeypatch.setattr("qtml.analysis.reporting._figures", lambda run: {"sweep": figures["sweep"]})  # Saves seconds.
    assert '<figure id="sweep">' in html.unescape(sweep.report()._repr_html_())


def test_the_calibration_covers_the_simulated_detector(tmp_path):
    defects = qtml.Defects(gain=50.0, offset=3.0, angle=0.7)
    shots = qtml.simulate(qtml.RabiModel(3.0, 1.2, 0.5), 3000, qtml.Protocol(max_duration=2.0), defects=defects)
    run = qtml.fit(shots, qtml.RabiModel(), root=tmp_path)
    table = run.to_dataframe(detector=True)
    for name, true in {"gain.0": 50.0, "offset.1": 3.0, "angle.0": 0.7}.items():
        row = table.loc[f"detector.{name}"]
        assert abs(row["value"] - true) < 3.5 * row["error"] < 0.3 * true
    # The scatter of n Gaussian samples is known to 1/√(2n) of itself.
    samples = 0.75 * shots.length.sum()
    assert table.loc["detector.gain.1", "stderr"] == pytest.approx(50 / (2 * samples) ** 0.5, rel=0.15)
    profile = run.profile("detector.gain.1", shots)
    assert np.ptp(profile.interval) == pytest.approx(2 * 1.96 * 50 / (2 * samples) ** 0.5, rel=0.15)


def test_a_profile_is_the_likelihood_ratio_of_a_fit_with_the_parameter_fixed(runs, tmp_path):
    run = runs["detuned"]
    profile = run.profile("gamma_d", runs["shots"])
    held = qtml.RabiModel(gamma_d=profile.interval[1], fixed=["gamma_d"], free=["detuning"])
    lost = (
        run.results["fit"]["log_likelihood"]
        - qtml.fit(runs["shots"], held, root=tmp_path).results["fit"]["log_likelihood"]
    )
    assert 2 * lost == pytest.approx(3.84, abs=0.2)
    assert "The error bar holds" in profile._repr_html_()
    with pytest.raises(qtml.QtmlError, match="not the shots of this run"):
        run.profile("gamma_d", runs["shots"][:1000])
    with pytest.raises(qtml.QtmlError, match="Choose one of: omega_r"):
        run.profile("t1", runs["shots"])


def test_a_line_across_a_sweep_is_that_of_generalized_least_squares(sweep):
    names = [f"gamma_d[{label}]" for label in "248"]
    weights, design = np.linalg.inv(sweep.covariance().loc[names, names]), np.array([[2, 1], [4, 1], [8, 1]])
    covariance = np.linalg.inv(design.T @ weights @ design)
    law = sweep.fit_law("gamma_d")
    expected = covariance @ design.T @ weights @ sweep.to_dataframe().loc[names, "value"]
    np.testing.assert_allclose(law.to_dataframe()["value"], expected, atol=1e-5)
    np.testing.assert_allclose(law.covariance(), covariance, rtol=1e-3)
    assert abs(law.values["a"] - 0.25) < 3 * law.errors["a"]
    assert "does not describe" in repr(sweep.fit_law("gamma_d", lambda power, c: c / power))
    with pytest.raises(qtml.QtmlError, match="These have: gamma_d"):
        sweep.fit_law("eta")


def test_a_sweeps_model_needs_a_condition_to_become_one_device(sweep):
    model = sweep.learner.device_model
    for attempt in (model.to_qutip, lambda: qtml.simulate(model, 10)):
        with pytest.raises(qtml.QtmlError, match="It has: 2, 4, 8"):
            attempt()
    measured = model.to_qutip(8.0)["sc_ops"][0]
    assert 2 * abs(measured[0, 0]) ** 2 == pytest.approx(model.values["eta"] * model.values["gamma_d[8]"])


def test_a_sweep_through_a_cavity_is_told_so(tmp_path):
    parts = [CavityLab(3.0, rate, 0.6, chi=6.0, kappa=7.0, duration=1.2).shots(1500) for rate in (1.0, 1.4)]
    shots = {key: np.concatenate([part[key] for part in parts]) for key in parts[0] if key != "dt"}
    shots |= {"dt": 0.04, "condition": np.repeat([1, 2], 1500)}
    run = qtml.fit(shots, qtml.SDELearner(vary=["gamma_d"], extend=True), root=tmp_path, logger=False)
    assert "qtml.CavityModel" in run.results["checks"]["no cavity left out"]["advice"]


def test_the_latex_table_compiles_whatever_the_labels(sweep, tmp_path):
    folder = shutil.copytree(sweep.folder, tmp_path / "run")
    text = (folder / "results.json").read_text(encoding="utf-8")
    for old, new in {"2": "Γ λ −5 dBm", "4": "été 20 °C", "8": "強 ж |a|"}.items():
        text = text.replace(f"[{old}]", f"[{new}]")
    results = {key: entry for key, entry in json.loads(text).items() if key != "sweep"}
    (folder / "results.json").write_text(json.dumps(results), encoding="utf-8")
    table = parameter_latex(qtml.Run(folder))
    assert table.isascii()
    assert r"$\Gamma_d${[}$\Gamma$ $\lambda$ $-$5 dBm]" in table
    if shutil.which("pdflatex"):
        (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}")
        subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True)


def test_slow_rates_are_printed_in_slower_units():
    entries = {
        "gamma_up": {"value": 5.1e-5, "stderr": 2e-6, "unit": "1/µs"},
        "gamma_down": {"value": 3.1e-4, "stderr": 2e-5, "unit": "1/µs"},
        "t1": {"value": 3200.0, "stderr": 200.0, "unit": "µs"},
        "gamma_d": {"value": 1.2, "stderr": 0.1, "unit": "1/µs"},
    }
    assert [row[1:] for row in wording.parameter_table({"parameters": entries})[1]] == [
        ["0.0510 ± 0.0020", "1/ms", "0.00812 ± 0.00032 kHz"],
        ["0.310 ± 0.020", "1/ms", "0.0493 ± 0.0032 kHz"],
        ["3.20 ± 0.20", "ms", ""],
        ["1.20 ± 0.10", "1/µs", "0.191 ± 0.016 MHz"],
    ]
    alone = wording.parameter_table({"parameters": {"gamma_up": entries["gamma_up"]}})
    assert alone[1] == [["gamma_up", "51.0 ± 2.0", "1/s", "8.12 ± 0.32 Hz"]]


def test_the_profile_of_a_rate_of_jumps_is_that_of_a_poisson_count(tmp_path):
    """Γ_d and η are not determined here, and must not lead the profile astray."""
    shots = qtml.load_shots(telegraph(1, 30_000, 2.0, 0.01, 0.04)[0]["record"][0], dt=0.1)
    model = qtml.RabiModel(0.0, gamma_up=0.1, gamma_down=0.1, fixed=["omega_r"], free=["relaxation"])
    data = qtml.ExperimentalDataModule(shots, split=(1, 0, 0))
    run = qtml.fit(data, qtml.SDELearner(model, objective="record"), root=tmp_path, logger=False)
    profile, count = run.profile("gamma_up", shots), run.results["jumps"]["count"] / 2
    ratio = profile.values / profile.value
    np.testing.assert_allclose(profile.delta_chi2, 2 * count * (ratio - 1 - np.log(ratio)), rtol=0.15, atol=0.05)
    assert profile.values[0] < profile.interval[0] < profile.interval[1] < profile.values[-1]


@pytest.mark.parametrize("stderr", [[4e-4, 1.4e-3], [9e-4, 1.6e-3], [1e-4, 2.9e-3]])
def test_rates_from_a_handful_of_jumps_leave_every_interval_in_its_range(stderr):
    model = qtml.RabiModel(0.0, gamma_up=1e-3, gamma_down=3e-3, fixed=["omega_r"], free=["relaxation"])
    hypothesis = Hypothesis(model, Calibration.identity(1), 0.1)
    estimate = Estimate(hypothesis, ["gamma_up", "gamma_down"], np.diag(stderr) ** 2 * 2, np.zeros(2), 0.0)
    derived = summarize(estimate, {}, {}).derived
    low, high = derived["excited_population"].interval
    assert 0 <= low < 0.25 < high <= 1
    assert 0 < derived["t1"].interval[0] < 250 < derived["t1"].interval[1]
