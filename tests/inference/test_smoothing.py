import numpy as np
import pytest

import qtml


def test_an_undriven_qubits_past_is_bayes_rule_on_the_whole_record():
    model = qtml.RabiModel(0.0, 1.5, 0.6)
    shots = qtml.simulate(model, 10, qtml.Protocol(0.05, 1.0, 1.0, 2, ["+x"], []))
    expected = np.tanh(np.sqrt(0.9) * shots.record[..., 0].sum(1))
    np.testing.assert_allclose(
        qtml.filter_shots(model, shots, smooth=True)[..., 2].T, np.tile(expected, (21, 1)), atol=5e-3
    )


def test_the_readout_is_retrodicted_with_certainty_just_before_it(device, shots):
    some = shots[:200]
    found = qtml.filter_shots(device, some, smooth=True)
    np.testing.assert_allclose(found[np.arange(200), some.length, some.axis_index], some.outcome, atol=1e-3)


def test_smoothing_finds_jumps_better_than_filtering():
    rng, dt, rate = np.random.default_rng(0), 0.04, 0.5
    z = np.cumprod(np.where(rng.random((300, 100)) < rate * dt, -1, 1), axis=1)
    shots = qtml.load_shots({"record": rng.normal(np.sqrt(2 * 2.0) * z * dt, dt**0.5), "dt": dt, "preparation": "+z"})
    model = qtml.RabiModel(0.0, 4.0, 0.5, gamma_up=rate, gamma_down=rate)
    filtered, smoothed = (qtml.filter_shots(model, shots, smooth=smooth)[:, 1:, 2] for smooth in (False, True))
    assert np.square(smoothed - z).mean() < 0.8 * np.square(filtered - z).mean()
    assert np.mean(smoothed * z) == pytest.approx(np.mean(smoothed**2), abs=0.03)  # It is a conditional mean.
