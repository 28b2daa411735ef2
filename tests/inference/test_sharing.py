"""What makes a fit fast must not change what it finds: shared passes, faint entries, and compiling ahead."""

import runpy
import subprocess
import threading
from unittest import mock

import numpy as np
import pytest
import torch

import qtml
from qtml.detector.calibration import Calibration
from qtml.inference import compile_ahead, passes
from qtml.inference.fit.misfit import misfit_test
from qtml.inference.fit.scores import score_pass
from qtml.inference.fit.shared_mean import mean_innovation
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.passes import Pass, Worker, run_steps
from qtml.inference.plan import Plan
from qtml.inference.terms.apparatus import Apparatus
from qtml.kernels import threads
from qtml.kernels.general import general_sweep
from qtml.kernels.runtime import awaits_caching, kernel
from qtml.shots.batch import batches


@pytest.fixture
def hypothesis(device, shots):
    numbers = {"apparatus.shot_offset.0": 1e-3, "apparatus.scatter.omega_r": 0.01, "apparatus.drift_gain.1.0": 0.01}
    apparatus = Apparatus.ideal(shots).with_numbers(numbers)
    return Hypothesis(device.with_values(detuning=0.1), Calibration.identity(2), shots.dt, apparatus=apparatus)


@pytest.fixture(params=["OpenMP", "pool"])
def use_threads(request, monkeypatch):
    before = torch.get_num_threads()
    monkeypatch.setattr(passes, "LEAST_THREAD_BINS", 1)
    if request.param == "pool":
        monkeypatch.setattr(threads, "openmp", lambda: None)
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_threads_that_share_a_pass_find_what_one_does(hypothesis, shots, use_threads):
    found, some = [], shots[:1500]
    for count in (1, 3):
        use_threads(count)
        scores = run_steps(score_pass("", hypothesis, Plan().free(hypothesis), some, "joint", for_checks=True))
        left, misfit = run_steps(mean_innovation(hypothesis, some)), run_steps(misfit_test(hypothesis, some, Plan()))
        found.append([scores.grams, left.sums, left.counts, misfit.statistic])
    for one, three in zip(*found, strict=True):
        np.testing.assert_allclose(three, one, rtol=2e-3, atol=1e-5 * np.abs(one).max())


def test_each_thread_gets_other_shots_and_a_failure_in_one_is_that_of_the_pass(hypothesis, shots, use_threads):
    use_threads(2)
    meeting = threading.Barrier(2, timeout=60)

    def counted(batches):
        meeting.wait()
        return ((np.bincount(batch.index, minlength=len(shots)),) for batch in batches)

    def failing(batches):
        return ((1 / int(len(shots) - 1 not in batch.index),) for batch in batches)

    np.testing.assert_array_equal(Worker().sums_of(Pass("", hypothesis, shots, counted))[0], 1)
    assert "broke down" in str(Worker().sums_of(Pass("", hypothesis, shots, failing)))


def test_leaving_out_faint_entries_moves_no_optimum(device, shots):
    hypothesis = Hypothesis(device.with_values(detuning=0.1, gamma_down=0.04), Calibration.identity(2), shots.dt)
    names = [*device.free, "detuning", "gamma_down", "tilt_x"]
    whole, pruned = (Likelihood(hypothesis, names, for_sums) for for_sums in (False, True))
    assert pruned.filter_pass.filter.maps.count_nonzero() < whole.filter_pass.filter.maps.count_nonzero() / 2
    exact, fast = (each.totals(batches(shots), "joint") for each in (whole, pruned))
    change = fast.score - exact.score
    assert (change @ np.linalg.solve(exact.information, change)) ** 0.5 < 0.01
    np.testing.assert_allclose(fast.information.diagonal(), exact.information.diagonal(), rtol=1e-3)


@pytest.mark.parametrize(("is_cold", "cores", "starts"), [(True, 2, True), (False, 2, False), (True, 1, False)])
def test_a_second_process_compiles_only_on_first_use_and_with_a_core_to_spare(is_cold, cores, starts, monkeypatch):
    monkeypatch.setattr(compile_ahead, "awaits_caching", lambda _: is_cold)
    monkeypatch.setattr(torch, "get_num_threads", lambda: cores)
    with mock.patch.object(subprocess, "Popen") as start:
        compile_ahead.compile_ahead.__wrapped__()
    assert start.called == starts


def test_that_process_compiles_the_very_kernel_that_a_fit_calls(shots):
    @kernel
    def never_called():
        pass

    runpy.run_path(compile_ahead.__file__, run_name="__main__")
    assert awaits_caching(never_called) and not awaits_caching(general_sweep)
    cavity = Hypothesis(qtml.CavityModel(fock_states=2), Calibration.identity(2), shots.dt)
    run_steps(score_pass("", cavity, ["chi", "detector.gain.0"], shots[:20], "joint"))
    assert len(general_sweep.signatures) == 1
