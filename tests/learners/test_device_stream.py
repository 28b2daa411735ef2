"""A device model's stream gives what its trajectories are, however the samples are cut."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import qtml
from qtml.detector.calibration import Calibration
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.terms.apparatus import Apparatus
from qtml.learners.device.stream import DeviceStream
from qtml.shots.batch import Batch

MODEL = qtml.RabiModel(2.0, 3.0, 0.5, detuning=0.3, gamma_down=0.1, preparation_error=0.03)
CHAIN = replace(
    Calibration.identity(2, [2]), whitening=np.array([[[0.3, 0.1], [0, 0.2]]]), offset=np.array([0.1, -0.1]), skip=1
)
TERMS = {"mean.1.0": 0.05, "onset.0": -0.8, "onset.1": -0.3, "shot_offset.0": 0.01, "start_turn.0": 0.2}
APPARATUS = Apparatus({f"apparatus.{name}": x for name, x in TERMS.items()}, bins=30)
DRIVE = np.linspace(0, 2, 60, dtype=np.float32)[None, :, None]
PLAIN = Hypothesis(MODEL, CHAIN, 0.04)
KINDS = {
    "delayed": PLAIN.with_calibration(delay=np.array([0.01])),
    "apparatus": replace(PLAIN, apparatus=APPARATUS),
    "rebinned": replace(PLAIN.with_calibration(rebin=3), dt=0.12),
    "driven": replace(PLAIN, waveforms=DRIVE),
    "milstein": replace(PLAIN, scheme="milstein"),
    "strong": replace(PLAIN, model=MODEL.with_values(gamma_d=150.0), apparatus=APPARATUS),
    "qutrit": replace(PLAIN, model=qtml.QutritModel(2.0, 1.0, 0.4)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_pieces_of_any_size_give_the_trajectory(kind):
    record = np.random.default_rng(0).normal(0.1, 0.2, (1, 60, 2)).astype(np.float32)
    record[0, 30] = 40  # A glitch.
    drive = {"drive": DRIVE[..., 0]} if kind == "driven" else {}
    shots = qtml.load_shots({"record": record, "dt": 0.04, "preparation": "-y"} | drive)
    expected = Likelihood(KINDS[kind]).trajectories(Batch.of(shots))[0]

    @settings(max_examples=6)
    @given(st.lists(st.integers(0, 60), max_size=6))
    def check(cuts):
        stream = DeviceStream(KINDS[kind], "-y", None)
        pieces = np.split(np.arange(60), sorted(cuts))
        found = [stream.state[None], *(stream.update(record[0, i], DRIVE[0, i] if drive else None) for i in pieces)]
        np.testing.assert_allclose(np.concatenate(found), expected, atol=2e-4)

    check()


def test_a_stream_starts_from_a_given_state_or_the_steady_one():
    np.testing.assert_allclose(DeviceStream(KINDS["delayed"], [0.6, 0, -0.3], None).state, [0.6, 0, -0.3], atol=1e-6)
    np.testing.assert_allclose(DeviceStream(PLAIN, torch.eye(2)[1], None).state, [0, 0, -1], atol=1e-6)
    resting = replace(PLAIN, model=qtml.RabiModel(0.0, gamma_up=0.1, gamma_down=0.3))
    np.testing.assert_allclose(DeviceStream(resting, "steady", None).state, [0, 0, 0.5], atol=1e-3)
    for bad in ([1, 1, 1], "up", [[1, 2], [3, 4]]):
        with pytest.raises(qtml.QtmlError, match="Give"):
            DeviceStream(PLAIN, bad, None)
