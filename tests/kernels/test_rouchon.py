import numpy as np
import pytest
import torch
from scipy import stats

import qtml
from qtml.kernels.rouchon import normal, rouchon_fused
from qtml.physics.rouchon import rouchon_scheme, rouchon_torch
from qtml.physics.system import Labels, build_system


def keys(count):
    return np.random.default_rng(0).integers(1, 2**32, (count, 4), np.uint32)


def test_noise_is_standard_normal_and_independent():
    noise = normal(keys(100), 10_000).astype(float)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert noise.var() == pytest.approx(1, abs=4 * 2**0.5 / 1000)
    for one, other in (
        (noise[:, 1:], noise[:, :-1]),
        (noise[1:], noise[:-1]),
        (noise[:, ::2] ** 2 - 1, noise[:, 1::2] ** 2 - 1),
    ):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 4 / one.size**0.5


@pytest.mark.parametrize(
    ("model", "channels", "driven"),
    [
        (qtml.RabiModel(3.0, 2.0, 0.7, detuning=1.0, tilt_y_imag=0.4, gamma_down=0.3), 2, False),
        (qtml.RabiModel(3.0, 2.0, 1.0), 1, False),
        (qtml.RabiModel(3.0, 2.0, 0.7), 2, True),
        (qtml.QutritModel(leakage=1.0), 2, False),
    ],
)
def test_kernel_equals_its_twin_on_the_same_noise(model, channels, driven):
    shots, bins, steps = 11, 6, 10
    scheme, observables = rouchon_scheme(model, channels, int(driven), 0.004), Labels(model).expectation
    initial = build_system(model, channels).initial[np.arange(shots) % 6]
    waveforms = np.random.default_rng(1).uniform(0, 2, (shots, bins, 1)).astype(np.float32) if driven else None
    index = np.arange(shots)
    columns = np.stack([np.full(shots, bins), index * bins, index * (bins + 1), index])
    samples, states = (
        np.empty((shots * bins, channels), np.float32),
        np.empty((shots * (bins + 1), len(observables)), np.float32),
    )
    final = rouchon_fused(scheme, steps, initial, keys(shots), columns, waveforms, observables, samples, states)

    noise = (
        torch.from_numpy(normal(keys(shots), bins * steps * channels)).double().reshape(shots, bins, steps, channels)
    )
    record, expected = rouchon_torch(scheme, initial, noise, torch.from_numpy(waveforms).double() if driven else None)
    np.testing.assert_allclose(samples, record.flatten(0, 1), atol=1e-5)
    np.testing.assert_allclose(states, (expected @ observables.T).flatten(0, 1), atol=2e-5)
    np.testing.assert_allclose(final, expected[:, -1], atol=2e-5)
