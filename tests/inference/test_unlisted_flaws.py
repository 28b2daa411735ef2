"""Flaws that are no term of the apparatus: they are found, or at least noticed."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

import qtml
from benchmarks.lab import Lab
from qtml.inference.fit.misfit import misfit_test
from qtml.inference.likelihood.priors import parse_known
from qtml.inference.passes import run_steps
from qtml.inference.plan import Plan
from qtml.inference.starts.start import initial_hypothesis
from qtml.inference.terms.scatter import scatter_of

STRONG = Lab(4.0, 1.5, 0.7, duration=2.4)


def recorded(lab, count=5000, seed=0):
    return qtml.load_shots(lab.shots(count, seed), time_unit="us")


def at_the_truth(lab, shots):
    """With the simulator's own gain, angle and offset."""
    detector = qtml.Detector([12.0, -7.0], 250.0, 0.7, 0.0, False, 0.0, 0, 0)
    plan = Plan(detector)
    return initial_hypothesis(qtml.RabiModel(lab.omega_r, lab.gamma_d, lab.eta), shots, plan), plan


def test_the_test_for_a_misfit_gives_no_more_small_p_values_than_chance():
    shots = recorded(STRONG, 36_000)
    hypothesis, plan = at_the_truth(STRONG, shots)
    p_values = [run_steps(misfit_test(hypothesis, shots[i::12], plan)).p_value for i in range(12)]
    assert kstest(p_values, "uniform", alternative="greater").pvalue > 0.01


def test_a_scatter_is_a_misfit_unless_it_is_fitted():
    shots = recorded(replace(STRONG, rabi_spread=1.0, pink=False), 8000)
    hypothesis, plan = at_the_truth(STRONG, shots)
    assert run_steps(misfit_test(hypothesis, shots, plan)).is_significant
    scattered = replace(hypothesis, apparatus=hypothesis.apparatus.with_numbers({scatter_of("omega_r"): 1.0}))
    assert not run_steps(misfit_test(scattered, shots, plan)).is_significant


def test_a_misfit_fails_says_where_it_lies_and_marks_the_terms(tmp_path):
    arrays = replace(STRONG, gain_spread=0.05).shots(5000)
    wrong = np.isin(arrays["preparation"], ["+y", "-z"])  # Two of the pulses are swapped.
    arrays["preparation"][wrong] = np.where(arrays["preparation"][wrong] == "+y", "-z", "+y")
    run = qtml.fit(arrays, qtml.SDELearner(extend=True), root=tmp_path, logger=False)
    check = run.results["checks"]["nothing unexplained"]
    assert not check["passed"] and "at the start of the shots" in check["advice"]
    assert run.results["added"]["gain drift"]["suspect"]
    assert "suspect" in str(run) and "no flaw was found" not in str(run)


def test_leakage_is_found_and_a_run_with_it_opens(tmp_path):
    lab = replace(STRONG, leakage=0.15, mirrored=True)
    shots = recorded(lab)
    run = qtml.fit(shots, qtml.SDELearner(qtml.RabiModel(free=["spam"]), extend=True), root=tmp_path, logger=False)
    assert list(run.results["added"]) == ["leakage"]
    assert all(check["passed"] for check in run.results["checks"].values())
    for name in ("omega_r", "gamma_d", "eta", "leakage", "leaked_signal"):
        entry = run.results["parameters"][name]
        assert abs(entry["value"] - getattr(lab, name)) < 3 * entry["error"]
    states = qtml.load_learner(run.folder).trajectories(shots[:20])
    assert states.shape[-1] == 3
    np.testing.assert_array_equal(states, run.learner.trajectories(shots[:20]))


def test_a_ramsey_time_only_bounds_the_dephasing(fit):
    for gamma_phi in (0.0, 0.5):  # The noise is too slow to dephase the driven qubit, or it is white.
        lab = replace(STRONG, gamma_phi=gamma_phi)
        found = fit(recorded(lab), known={"t2": [2.0, 0.05]})
        assert np.abs(found.pulls(lab)).max() < 3 and not found.failed


def test_a_t1_rho_makes_a_t2_needless():
    known = parse_known({"t1": [20, 1], "t2": [4, 0.2], "t1_rho": [10, 1]}, qtml.RabiModel())
    assert [each.name for each in known] == ["t1", "t1_rho"]
    assert known[1].value == pytest.approx(1 / 10 - 1 / 40)


def test_a_known_value_that_is_wrong_is_set_aside_and_not_paid_for(fit):
    lab = replace(STRONG, gamma_down=0.5)
    found = fit(recorded(lab), extend=True, known={"t1": [10.0, 0.5], "t2": [20.0, 1.0]})
    assert list(found.added) == ["conflict with t1"]
    assert found.failed == {"known values agree"}
    assert np.abs(found.pulls(lab)).max() < 3


def test_a_phase_that_is_freed_is_fitted_to_one_channel(fit):
    lab = replace(STRONG, channels=1, amplified_angle=0.5, mirrored=True)
    found = fit(recorded(lab), qtml.RabiModel(free=["phase"]))
    assert abs(abs(found.parameters["phase"]["value"]) - 0.5) < 3 * found.parameters["phase"]["error"]
    assert np.abs(found.pulls(lab)).max() < 3


def test_fluorescence_is_named_and_its_config_fits_it(cli):
    parameters = {"omega_r": 3.0, "gamma": 0.5, "eta": 0.4}
    device = qtml.SumModel(parameters, "omega_r/2 * X", [{"operator": "sqrt(gamma) * M", "efficiency": "eta"}])
    qtml.save_shots(replace(qtml.simulate(device, 4000, qtml.Protocol(max_duration=2.4)), truth=None), "shots.h5")
    cli("fit", "--config", "configs/lab.yaml", "--data.path", "shots.h5")
    command = qtml.Run("runs/lab").results["checks"]["dispersive measurement"]["advice"].partition("lightning ")[2]
    cli(*command.split())
    results = qtml.Run("runs/fluorescence").results
    assert all(check["passed"] for check in results["checks"].values())
    for name, value in parameters.items():
        assert abs(results["parameters"][name]["value"] - value) < 3 * results["parameters"][name]["error"]
