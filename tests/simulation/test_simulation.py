import numpy as np
import pytest
import qutip
import torch

import qtml
from qtml.detector.noise import autocorrelation
from qtml.shots.joining import concatenate
from qtml.simulation.simulator import Simulation


@pytest.mark.parametrize("defects", [None, qtml.Defects(delay=0.05, bandwidth=5.0, angle=1.0, bits=8)])
def test_shots_do_not_depend_on_chunks_or_threads(device, defects):
    simulation, before = (
        Simulation(device, 50, qtml.Protocol(max_duration=1.0), defects, seed=7),
        torch.get_num_threads(),
    )
    found = []
    for threads, size in ((1, 50), (2, 7)):
        torch.set_num_threads(threads)
        found.append(concatenate(list(simulation.chunks(size))))
    torch.set_num_threads(before)
    assert found[0].fingerprint() == found[1].fingerprint()
    np.testing.assert_array_equal(found[0].truth.states, found[1].truth.states)
    assert (
        qtml.simulate(device, 50, simulation.protocol, defects=defects, seed=8).fingerprint() != found[0].fingerprint()
    )


def test_means_follow_qutips_master_equation(device):
    shots = qtml.simulate(device, 4000, qtml.Protocol(0.2, 3.0, 3.0, preparations=["+z"], axes=["y"]))
    paulis, times = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()], np.arange(31) * 0.1
    dephasing = [np.sqrt(1.176 / 2) * paulis[2]]
    expected = np.array(
        qutip.mesolve(1.395 / 2 * paulis[0], qutip.basis(2, 0), times, dephasing, e_ops=paulis).expect
    ).T
    error = 4 / np.sqrt(4000)
    np.testing.assert_allclose(shots.truth.states.reshape(4000, 16, 3).mean(0), expected[::2], atol=0.4 * error)
    signal = np.sqrt(0.1469 * 1.176) * 0.2 * expected[1::2, 2]
    np.testing.assert_allclose(shots.record.mean(0), np.stack([signal, 0 * signal], 1), atol=0.2**0.5 * error)
    assert shots.outcome.mean() == pytest.approx(expected[-1, 1], abs=error)


def test_the_papers_protocol_has_18_settings_and_the_prototypes_cross_entropy(shots):
    assert len(set(zip(shots.preparation, shots.axis, strict=True))) == 18
    assert (shots.length.min(), shots.length.max()) == (0, 200)
    surprise = -np.log(shots.truth.probability.astype(float))
    assert surprise.mean() == pytest.approx(0.6476, abs=3 * surprise.std() / 100 + 0.001)


def test_perfect_detection_keeps_states_pure_even_with_long_steps():
    shots = qtml.simulate(qtml.RabiModel(15.0, 5.0, 1.0), 50, qtml.Protocol(max_duration=2.0), step=0.04)
    np.testing.assert_allclose(np.linalg.norm(shots.truth.states, axis=1), 1, atol=1e-4)


def test_amplifier_has_the_autocorrelation_of_a_one_pole_filter():
    x = 2 * np.pi * 4.0 * 0.04  # A bin, in time constants.
    expected = (1 - np.exp(-x)) ** 2 / (2 * (x - 1 + np.exp(-x))) * np.exp(-x * np.arange(2))
    shots = qtml.simulate(qtml.RabiModel(eta=0), 1500, defects=qtml.Defects(bandwidth=4.0), step=0.04)
    np.testing.assert_allclose(autocorrelation(shots, 2), np.stack([expected] * 2, 1), atol=0.012)


def test_defects_act_as_documented(device):
    protocol = qtml.Protocol(min_duration=1.0, max_duration=1.0)
    clean = qtml.simulate(device, 5, protocol).record
    found = qtml.simulate(
        device, 5, protocol, defects=qtml.Defects(mirrored=True, angle=np.pi / 2, gain=[2, 3], offset=1)
    )
    np.testing.assert_allclose(found.record, np.stack([2 * clean[..., 1] + 1, 3 * clean[..., 0] + 1], -1), atol=1e-6)
    late = qtml.simulate(device, 5, protocol, defects=qtml.Defects(delay=0.08))
    assert not found.calibrated
    assert np.corrcoef(late.record[:, 2:].ravel(), clean[:, :-2].ravel())[0, 1] > 0.999
