"""What a sample cannot show is sought in all the shots, and what stays out is in the budget and in the check."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import qtml
from benchmarks.cavity_lab import CavityLab
from benchmarks.lab import Lab
from qtml.inference.starts import cavity_trial

LAB = Lab(duration=2.0)
CAVITY = CavityLab(3.0, 1.5, 0.6, chi=6.0, kappa=7.0, duration=2.0)


def results_of(lab, count, tmp_path, **options):
    learner = qtml.SDELearner(qtml.RabiModel(), **{"extend": True} | options)
    return qtml.fit(lab.shots(count), learner, split=(1, 0, 0), root=tmp_path, logger=False).results


def tones_in(names):
    return [float(name.split()[2]) for name in names if name.startswith("tone at")]


def test_a_tone_that_only_all_the_shots_show_is_added(tmp_path, thresholds):
    """Its χ² is about 0.04² ηΓ_dΔt a bin: 4 in 5,000 shots, and 45 more than noise in all."""
    thresholds(selection_shots=(5000, 5000))
    results = results_of(replace(LAB, spur=0.06), 50_000, tmp_path)
    assert tones_in(results["added"]) == [pytest.approx(LAB.spur_mhz, abs=0.15)]


def test_a_tone_that_is_held_is_in_the_budget_and_asked_for(tmp_path):
    results = results_of(replace(LAB, spur=0.5), 4000, tmp_path, extend=False)
    assert tones_in(results["budget"]) == [pytest.approx(LAB.spur_mhz, abs=0.1)]
    assert "tone at" in results["checks"]["no term left out"]["finding"]


def test_the_strongest_line_of_noise_is_no_hint(tmp_path):
    results = results_of(LAB, 4000, tmp_path)
    (z,) = (z for name, z in results["checks"]["no term left out"]["z"].items() if name.startswith("tone"))
    assert z < 3
    assert "cavity" in results["budget"]


def test_a_cavity_that_a_sample_cannot_decide_is_decided_on_all_the_shots(tmp_path, thresholds):
    thresholds(search_shots=(400, 400), selection_shots=(400, 400), cavity_penalty=150.0)
    thresholds(likely_cavity_penalty=150.0)  # More than 400 shots can gain, and far less than all do.
    results = results_of(CAVITY, 6000, tmp_path)
    assert list(results["added"]) == ["cavity"]
    assert "A readout cavity is tried on all the shots" in results["fit"]["decisions"]


def test_a_cavity_that_stays_out_is_in_the_budget_with_the_bias_that_it_causes(tmp_path, thresholds):
    thresholds(cavity_penalty=1e9, likely_cavity_penalty=1e9)
    results = results_of(CAVITY, 3000, tmp_path)
    gamma_d = results["parameters"]["gamma_d"]
    assert results["budget"]["cavity"]["gamma_d"] == pytest.approx(CAVITY.gamma_d - gamma_d["value"], abs=0.3)
    assert results["checks"]["no term left out"]["z"]["cavity"] > 4


@pytest.mark.parametrize("error", [torch.linalg.LinAlgError, np.linalg.LinAlgError, OverflowError])
def test_a_cavity_trial_that_breaks_down_says_so_and_leaves_the_plain_fit(tmp_path, monkeypatch, error):
    def broken(*_, **__):
        raise error("singular")

    monkeypatch.setattr(cavity_trial, "renewed", broken)
    monkeypatch.setattr("qtml.inference.starts.cavity.renewed", broken)
    results = results_of(replace(LAB, mean_field=3j, duration=1.2), 1500, tmp_path)
    assert "mean record" in results["added"]
    assert any("cavity" in line and "singular" in line for line in results["remarks"])
