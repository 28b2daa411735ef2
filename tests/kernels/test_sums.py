"""The kernels that add up records, tracks and features, against plain NumPy and torch."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qtml
from qtml.detector.calibration import Calibration
from qtml.inference.likelihood.filter_pass import FilterPass, unobserving
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.innovations import with_signal
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.states import run_track
from qtml.kernels.features import feature_sums
from qtml.kernels.simd import LANES
from qtml.kernels.sweep import track_totals
from qtml.kernels.totals import group_totals
from qtml.physics.sweep import Records
from qtml.shots.batch import Batch


@given(st.lists(st.integers(0, 12), min_size=1, max_size=20), st.integers(1, 3), st.integers(1, 14))
def test_records_are_added_up_by_group(lengths, channels, bins):
    rng, length = np.random.default_rng(bins), np.array(lengths)
    samples, group = rng.normal(size=(length.sum(), channels)).astype(np.float32), rng.integers(3, size=len(length))
    sums, counts = np.zeros((3, bins, channels)), np.zeros((3, bins), int)
    for record, k in zip(np.split(samples, length.cumsum()[:-1]), group, strict=True):
        sums[k, : len(record)] += record[:bins]
        counts[k, : len(record)] += 1
    found = group_totals(Records(*map(torch.from_numpy, (samples, length.cumsum() - length, length))), group, 3, bins)
    np.testing.assert_allclose(found[0], sums, atol=1e-12)
    np.testing.assert_array_equal(found[1], counts)


def features_at(t, residuals, states, length, short, long, ringing, longest):
    """Of one shot, each as a sum over its whole past."""
    state, age = states[:, t], t - 1 - np.arange(t)
    kicks = (residuals[:, None, :t] * states[:, :t]).reshape(len(residuals) * len(states), t)
    faded, rung = (np.r_[states[:, 0] * keep**t, kicks @ keep**age] for keep in (long, ringing))
    found = [x * state for x in (1, t / longest, (t / longest) ** 2, short**t, short ** (length - t))]
    found += [faded, rung.real, rung.imag]
    for past in residuals[:, :t]:
        found += [past.sum() * state, [past.sum() ** 2, past @ short**age]]
    return np.concatenate(found)


@given(st.integers(0, 100), st.integers(1, 2))
def test_features_are_sums_over_the_past(seed, channels):
    rng, bins, shots, size = np.random.default_rng(seed), 9, 2 * LANES, 4
    length, (short, long, ringing) = rng.integers(bins + 1, size=shots), (0.6, 0.9, 0.9 * np.exp(0.3j))
    residuals = rng.normal(size=(channels, bins, shots)) * (np.arange(bins)[:, None] < length)
    states = rng.normal(size=(size, bins + 1, shots))
    expected = []
    for left, own, n in zip(residuals.transpose(2, 0, 1), states.transpose(2, 0, 1), length, strict=True):
        each = np.array([features_at(t, left, own, n, short, long, ringing, bins) for t in range(n + 1)])
        expected.append(np.vstack([left[:, :n] @ each[:n], each[n]]))
    sums = np.empty((*expected[0].shape, shots), np.float32)
    arrays = (np.array(x, np.float32) for x in (residuals, states, length, [short, long, ringing.real, ringing.imag]))
    feature_sums(*arrays, float(bins), sums)
    np.testing.assert_allclose(sums, np.stack(expected, -1), atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "scheme"), [(qtml.RabiModel(), "exact"), (qtml.RabiModel(), "milstein"), (qtml.QutritModel(), "exact")]
)
@given(st.lists(st.integers(0, 40), min_size=1, max_size=40), st.integers(0, 3))
def test_a_track_and_its_totals_equal_those_of_the_twin(model, scheme, lengths, skip):
    rng, length = np.random.default_rng(skip), torch.tensor(lengths)
    samples = torch.from_numpy(rng.normal(0, 0.2, (sum(lengths), 2))).float()
    samples[3::17] *= 1e4  # Glitches, which are not observed.
    detector = replace(Calibration.identity(2), skip=skip, whitening=rng.normal(0, 0.05, (2, 2, 2)))
    filter_pass = FilterPass(Hypothesis(model, detector, 0.04, scheme))
    task, initial = (filter_pass.filter, Records(samples, length.cumsum(0) - length, length)), filter_pass.initial
    initial, covectors = (
        initial[torch.arange(len(length)) % 6],
        torch.from_numpy(rng.normal(size=(3, initial.shape[1]))),
    )
    fused, twin = (
        (*run_track(*task, start, covectors), *track_totals(*task, start, covectors))
        for start in (initial.float(), initial)
    )
    for found, expected in zip(fused, twin, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-4 * (1 + np.abs(expected.numpy()).max(initial=0)))


def test_a_strong_signal_is_no_glitch_when_the_states_are_the_master_equations():
    model = qtml.RabiModel(2.0, 10_000.0, 1.0)  # Its levels lie 20 of a bin's noise from zero.
    batch = Batch.of(qtml.simulate(model, 8, qtml.Protocol(min_duration=0.2, max_duration=0.2), step=1e-5))
    hypothesis = Hypothesis(model, Calibration.identity(2), 0.04)
    track = with_signal(Likelihood(hypothesis), batch, unobserving(hypothesis).filter)
    assert track.observed.all()
    np.testing.assert_allclose(track.u.transpose(0, 2), batch.record / 0.04**0.5, rtol=1e-5)
