"""`demodulate` gives the quadratures that were put on the carrier, and leaves white noise white."""

import numpy as np
import pytest

from qtml.errors import QtmlError
from qtml.readers import assemble
from qtml.readers.load import load_shots, save_shots

DT = 0.004


def arrays(record, **more):
    return {"record": record, "dt": DT, "preparation": "+z"} | more


def on_carrier(amplitude, megahertz, samples=120):
    return np.asarray(amplitude)[:, None] * np.exp(2j * np.pi * megahertz * DT * np.arange(samples))


@pytest.mark.parametrize("megahertz", [50, -50, 43.3, 310])
def test_an_iq_pair_is_turned_back_from_its_first_sample(megahertz):
    shots = load_shots(arrays(on_carrier([1 + 2j, -3j], megahertz)), demodulate=megahertz, skip=3)
    assert shots.dt == DT
    np.testing.assert_allclose(shots.record, np.broadcast_to([[[1, 2]], [[0, -3]]], (2, 117, 2)), atol=1e-6)


@pytest.mark.parametrize(("megahertz", "size"), [(50, 5), (200, 5), (300, 5), (62.5, 4), (25, 10)])
def test_one_adc_gives_both_quadratures_without_its_offset(megahertz, size):
    record = on_carrier([1 + 2j, -3j], megahertz).real + 7
    shots = load_shots(arrays(record, length=[120, 63], axis="z", outcome=[1, -1]), demodulate=megahertz, skip=2)
    assert shots.dt == pytest.approx(size * DT) and shots.length.tolist() == [118 // size, 61 // size]
    expected = np.repeat([[1, 2], [0, -3]], shots.length, axis=0) * np.sqrt(size / 2)
    np.testing.assert_allclose(shots.packed_samples(), expected, atol=1e-5)
    assert f"bins of {size} samples" in shots.provenance["notes"][0] and "trimmed" in shots.provenance["notes"][0]


@pytest.mark.parametrize(("megahertz", "rebin"), [(43.3, 1), (43.3, 3), (50, 2), (171.7, 7)])
def test_white_noise_stays_white_and_isotropic(megahertz, rebin):
    """A shot for each unit impulse gives the linear map W itself, and white noise comes out with covariance WᵀW."""
    shots = load_shots(arrays(np.eye(84), length=84), demodulate=megahertz, rebin=rebin)
    weights = shots.record.reshape(84, -1)
    assert weights.shape[1] >= 6
    np.testing.assert_allclose(weights.T @ weights, np.eye(weights.shape[1]), atol=1e-6)


@pytest.mark.parametrize("channels", [1, 2])
def test_chunks_padding_and_own_files_change_nothing(channels, monkeypatch, path):
    random = np.random.default_rng(0)
    record, length = random.normal(size=(30, 90, channels)), random.integers(0, 91, 30)
    keys = {"demodulate": 43.3, "skip": 4}
    expected = load_shots(arrays(record, length=length), **keys).fingerprint()
    raw = load_shots(arrays(record, length=length))
    save_shots(raw, path)
    right = np.stack([np.roll(shot, 90 - n, axis=0) for shot, n in zip(record, length, strict=True)])
    monkeypatch.setattr(assemble, "CHUNK_VALUES", 200)
    assert load_shots(arrays(right, length=length), align="right", **keys).fingerprint() == expected
    assert load_shots(raw, **keys).fingerprint() == load_shots(path, **keys).fingerprint() == expected


def test_drives_are_averaged_over_the_chosen_bins():
    shots = load_shots(arrays(np.ones((2, 10)), drive=np.arange(10.0)[None]), demodulate=50)
    assert shots.waveforms[0, :, 0].tolist() == [2, 7]


@pytest.mark.parametrize(
    ("channels", "keys", "message"),
    [
        (1, {"demodulate": 0}, "other than 0"),
        (1, {"demodulate": "nan"}, "other than 0"),
        (1, {"demodulate": 125}, "Nyquist frequency of 125 MHz"),
        (2, {"demodulate": -250}, "Nyquist"),
        (2, {"demodulate": 50e6}, "in MHz"),
        (1, {"demodulate": 0.001}, "too near zero"),
        (1, {"demodulate": 5, "rebin": 4}, "too short.*--rebin 48"),
        (1, {"demodulate": 0.5}, "as long as one bin"),
        (3, {"demodulate": 50}, "3 channels"),
    ],
)
def test_what_cannot_be_demodulated_is_refused(channels, keys, message):
    with pytest.raises(QtmlError, match=message):
        load_shots(arrays(np.ones((2, 100, channels))), **keys)


def test_a_carrier_is_not_removed_twice(cli):
    np.savez("raw.npz", **arrays(on_carrier([1j, 1], -50)))
    cli("import raw.npz --out once.h5 --demodulate -50")
    np.testing.assert_allclose(load_shots("once.h5").record[:, -1], [[0, 1], [1, 0]], atol=1e-6)
    assert "already demodulated" in cli("import once.h5 --out twice.h5 --demodulate -50", fails=True)
