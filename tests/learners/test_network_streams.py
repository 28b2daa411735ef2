"""A stream gives what `trajectories` gives, however the record is cut."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import qtml
from qtml.detector.calibration import Calibration
from qtml.inference.terms.apparatus import Apparatus
from qtml.inference.terms.base import number
from qtml.labels import CARDINAL_STATES, PREPARATIONS
from qtml.learners.network_streams import cardinal_weights
from qtml.learners.reference import blank_reference

RANDOM = np.random.default_rng(0)
RECORD, DRIVE = RANDOM.normal(3, 0.6, (30, 2)).astype(np.float32), RANDOM.random(30)
CUTS = [0, 1, 1, 2, 4, 15, 16]


class Summing(qtml.Learner):
    def forward(self, batch):
        inputs = batch.record if batch.drive is None else batch.record * batch.drive
        sums = torch.nn.functional.pad(inputs.cumsum(1), (0, 1, 1, 0))
        return (self.initial_states[batch.preparation, None] + sums).tanh()


class Halved(qtml.BBNN):
    def forward(self, batch):
        return super().forward(batch) / 2


def calibrated(kind, controls=0):
    """A learner with an offset, a gain, an angle, a whitening filter of three lags and a mean record."""
    torch.manual_seed(0)
    learner = kind()
    learner.build_for(0.1, 2, controls)
    chain = {"offset": np.array([3.0, 2.9]), "gain": np.array([2.0, 1.8]), "angle": np.array([0.4])}
    whitening = 0.08 * np.random.default_rng(1).standard_normal((3, 2, 2))
    reference = replace(
        blank_reference(learner.given_device_model, 2, 0.1),
        calibration=replace(Calibration.identity(2, [2]), whitening=whitening, **chain),
        apparatus=replace(Apparatus(), bins=20).with_numbers({number("mean", 1, 0): 0.3}),
    )
    learner.load_fitted_state(learner.fitted_state() | {"reference": reference.state()})
    if hasattr(learner, "kraus"):
        learner.kraus.skip = 3
    assert learner.fitted_hypothesis().whitening.mean.abs().max() > 0.01
    return learner


@pytest.mark.parametrize(
    ("kind", "controls"),
    [
        (qtml.BBNN, 0),
        (qtml.PINN, 1),
        (Halved, 0),
        (Summing, 0),
        (Summing, 1),
        (qtml.GreyBoxLearner, 0),
        (partial(qtml.PINN, cell="bilinear"), 1),
        (qtml.PINN.recommended, 1),
    ],
)
def test_pieces_of_any_size_give_the_trajectory(kind, controls):
    learner = calibrated(kind, controls)
    shot = qtml.load_shots(RECORD[None], dt=0.1, preparation="-x", drive=DRIVE[None] if controls else None)
    expected, stream = learner.trajectories(shot)[0], learner.stream("-x")
    states = [stream.state[None]]
    for samples, drive in zip(np.split(RECORD, CUTS), np.split(DRIVE, CUTS), strict=True):
        buffer = samples.copy()
        states.append(stream.update(buffer, drive if controls else None))
        buffer[:] = np.nan  # A digitiser fills the same buffer again.
    np.testing.assert_allclose(np.concatenate(states), expected, atol=1e-5)
    assert np.array_equal(stream.state, states[-1][-1])


def test_complex_and_one_dimensional_samples_are_read_as_load_shots_reads_them():
    learner, single = calibrated(qtml.BBNN), qtml.BBNN()
    as_complex = learner.stream("g").update(RECORD[:, 0] + 1j * RECORD[:, 1])
    assert np.array_equal(as_complex, learner.stream("+z").update(RECORD))
    single.build_for(0.1, 1)
    expected = single.trajectories(qtml.load_shots(RECORD[:, 0], dt=0.1, order="bins", preparation="e"))[0, 1:]
    stream = single.stream("e")
    np.testing.assert_allclose([*stream.update(RECORD[0, 0]), *stream.update(RECORD[1:, 0])], expected, atol=1e-5)


def test_a_given_state_is_the_mean_of_the_preparations_that_make_it():
    weights, learner = cardinal_weights([0.3, -0.5, 0.6]), calibrated(qtml.BBNN)
    np.testing.assert_allclose([weights.sum(), *weights @ CARDINAL_STATES], [1, 0.3, -0.5, 0.6])
    first = [learner.stream(label).state for label in PREPARATIONS]
    np.testing.assert_allclose(learner.stream([0.3, -0.5, 0.6]).state, weights @ first, atol=1e-6)
    assert np.array_equal(learner.stream((0, -1, 0)).update(RECORD), learner.stream("-y").update(RECORD))


def test_the_kraus_cell_starts_from_any_state():
    stream = calibrated(qtml.BBNN.recommended).stream([0.3, -0.5, 0.6])
    np.testing.assert_allclose(stream.state, [0.3, -0.5, 0.6], atol=1e-6)


def test_a_given_state_needs_the_preparations_in_the_training_shots(tmp_path):
    data = qtml.SimulatedDataModule(shots=60, protocol=qtml.Protocol(0.1, 0.5, preparations=["+z", "-z"]), step=0.02)
    learner = qtml.load_learner(qtml.fit(data, qtml.BBNN(units=2), root=tmp_path, max_epochs=1, logger=False))
    with pytest.raises(qtml.QtmlError, match=r"had no \+x, -x"):
        learner.stream([0.6, 0, 0.8])


@pytest.mark.parametrize(
    ("samples", "drive", "cause"),
    [
        (RECORD[0], 1, r"shape \(2,\).*\(bins, 2\)"),
        (RECORD * np.nan, 1, "NaN"),
        (["a", "b"], 1, "Give numbers"),
        ([[1, 2], [3]], 1, "not one array"),
        (RECORD, None, "Give `drive`"),
        (RECORD, DRIVE[1:], r"\(30, 1\)"),
    ],
)
def test_bad_samples_are_refused_and_change_nothing(samples, drive, cause):
    learner = calibrated(qtml.BBNN, 1)
    stream = learner.stream("g")
    with pytest.raises(qtml.QtmlError, match=cause):
        stream.update(samples, drive)
    assert np.array_equal(stream.update(RECORD, 0.5), learner.stream("g").update(RECORD, np.full((30, 1), 0.5)))


def test_what_a_learner_cannot_stream_is_refused():
    smoother = calibrated(Summing)
    smoother.smooths = True
    for learner, preparation, cause in [
        (qtml.PINN(), "g", "not been trained"),
        (smoother, "g", "smooths"),
        (calibrated(Summing), [0, 0, 1], "only by its label"),
        (calibrated(qtml.BBNN), "steady", "no preparation `steady`"),
        (calibrated(qtml.BBNN), [1, 1, 0], "length up to 1"),
    ]:
        with pytest.raises(qtml.QtmlError, match=cause):
            learner.stream(preparation)
    with pytest.raises(qtml.QtmlError, match="takes no sampled drive"):
        calibrated(qtml.BBNN).stream("g").update(RECORD, DRIVE)
