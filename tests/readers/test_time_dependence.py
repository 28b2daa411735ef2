"""A function of time, in any of the ways in which people write one, becomes its mean over each bin."""

import json

import numpy as np
import pytest
import qutip
import yaml

import qtml

EDGES = 0.1 * np.arange(6)
COSINE = np.diff(np.sin(20 * EDGES)) / 2  # The mean of cos 20t.
RAMP = EDGES[:-1] + 0.05
X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
PLAIN = {"record": np.random.default_rng(0).standard_normal((3, 5)), "dt": 0.1, "preparation": "+z"}


def cosine(t):
    return np.cos(20 * t)


def ramp(t, args):
    return t


def waveforms(drives):
    return qtml.Protocol(0.1, 0.5, drives=drives).waveforms()


@pytest.mark.parametrize(
    ("drive", "expected"),
    [
        (cosine, [COSINE]),
        (ramp, [RAMP]),
        (np.exp, [np.diff(np.exp(EDGES)) / 0.1]),
        (lambda t: t < 0.23, [[1, 1, 0.3, 0, 0]]),
        (lambda t: (t, cosine(t)), [RAMP, COSINE]),
        (qutip.coefficient(lambda t, w: np.cos(w * t), args={"w": 20}), [COSINE]),
        ([X, cosine], [COSINE]),
        ([Z, [X, cosine]], [COSINE]),
        ([Z, [X, cosine], [Y, ramp]], [COSINE, RAMP]),
        ([[Y, ramp], [X, cosine]], [RAMP, COSINE]),
        (qutip.QobjEvo([Z, [X, cosine], [Y, lambda t: t]]), [COSINE, RAMP]),
        (qutip.QobjEvo([[Y, EDGES], [X, cosine], Z], tlist=EDGES), [RAMP, COSINE]),
    ],
)
def test_a_drive_is_its_mean_over_each_bin(drive, expected):
    loaded = qtml.load_shots(PLAIN, drive=drive), qtml.load_shots(PLAIN | {"drive": drive})
    for table in (waveforms(drive), waveforms([drive]), *(shots.waveforms for shots in loaded)):
        np.testing.assert_allclose(table, np.transpose(expected)[None], atol=1e-6)
    json.dumps(loaded[0].provenance)


def test_functions_stand_for_the_rows_of_a_table():
    np.testing.assert_allclose(waveforms([0.5, cosine])[..., 0], [[0.5] * 5, COSINE], atol=1e-6)
    for keys in ({"drive": [ramp, cosine, ramp]}, {"drive": [cosine, ramp], "drive_index": [1, 0, 1]}):
        shots = qtml.load_shots(PLAIN, keys)
        np.testing.assert_allclose(shots.waveforms[shots.waveform, :, 0], [RAMP, COSINE, RAMP], atol=1e-6)


def test_time_begins_after_the_skipped_samples_and_is_in_microseconds():
    shots = qtml.load_shots(PLAIN | {"dt": 100}, drive=ramp, time_unit="ns", skip=1, rebin=2)
    np.testing.assert_allclose(shots.waveforms.ravel(), [0.1, 0.3], atol=1e-6)


@pytest.mark.parametrize(
    ("drive", "cause"),
    [
        (lambda t: np.exp(1j * t), "real and imaginary parts"),
        (lambda t, args: args["w"], "bind any other arguments"),
        (lambda t: np.nan, "not a finite number"),
        (lambda t: t * X, "not a finite number.*QobjEvo"),
        (qutip.QobjEvo(lambda t: t * X), "constant operator times a coefficient"),
        ([Z, [X, "cos(t)"]], "is a str.*QobjEvo"),
        (X, "belongs in the device model"),
        ({"t": 1}, r"a function f\(t\)"),
    ],
)
def test_what_cannot_be_sampled_is_refused_with_what_can(drive, cause):
    with pytest.raises(qtml.QtmlError, match=cause):
        waveforms([drive])
    with pytest.raises(qtml.QtmlError, match=cause):
        qtml.load_shots(PLAIN, drive=drive)


def test_the_config_and_the_cache_hold_the_samples(tmp_path):
    def data(drive):
        return qtml.SimulatedDataModule(shots=40, protocol=qtml.Protocol(0.1, 0.5, drives=[drive]), step=0.02)

    assert data(cosine).path == data(lambda t: cosine(t)).path != data(ramp).path
    run = qtml.fit(data(cosine), qtml.BBNN(units=2), root=tmp_path, max_epochs=1, logger=False)
    saved = yaml.safe_load((run.folder / "config.yaml").read_text(encoding="utf-8"))["data"]["init_args"]["protocol"]
    np.testing.assert_allclose(np.ravel(saved["drives"]), COSINE, atol=1e-9)
    assert qtml.SimulatedDataModule(shots=40, protocol=qtml.Protocol(**saved), step=0.02).path == data(cosine).path
