"""Shots on several axes become one list, each with the settings of its place in the sweep."""

from itertools import permutations

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from qtml.errors import QtmlError
from qtml.readers import assemble
from qtml.readers.load import load_shots
from tests.readers.layouts import PREPARATIONS, Experiment, assert_holds

SHAPE = (5, 6, 3, 4)
AXES = ("repetition", "preparation", "axis", "duration")
LENGTHS = np.array([0, 7, 12, 20])
RANDOM = np.random.default_rng(0)
RECORD, OUTCOME = RANDOM.integers(-400, 400, (*SHAPE, 20, 2)) / 8, RANDOM.choice([1, -1], SHAPE)
COMPLEX = RECORD @ [1, 1j]


def expected(order=range(4)):
    """The shots one by one, with the last of the axes `order` running fastest."""
    places = [tuple(np.array(i)[np.argsort(order)]) for i in np.ndindex(*(SHAPE[axis] for axis in order))]
    rows = [(RECORD[i], LENGTHS[i[3]], PREPARATIONS[i[1]], "xyz"[i[2]], OUTCOME[i]) for i in places]
    return Experiment(*map(np.array, zip(*rows, strict=True)))


def arrays(**changes):
    plain = {"record": RECORD, "dt": 0.04, "preparation": PREPARATIONS, "axis": list("xyz"), "outcome": OUTCOME}
    return plain | {"length": LENGTHS} | changes


def dataset():
    xarray = pytest.importorskip("xarray")
    coordinates = {"preparation": PREPARATIONS, "axis": list("xyz"), "iq": ["I", "Q"]}
    coordinates["duration"] = ("duration", LENGTHS * 40, {"units": "ns"})
    coordinates["time"] = ("time", np.arange(20) * 4e-8, {"units": "s"})
    return xarray.Dataset({"record": ((*AXES, "time", "iq"), RECORD), "outcome": (AXES, OUTCOME)}, coordinates)


@pytest.mark.parametrize("values", [50, 700, 5000, 10**6])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"record": COMPLEX},
        {"preparation": np.reshape(PREPARATIONS, (6, 1, 1)), "axis": np.reshape(list("xyz"), (1, 1, 3, 1))},
        {"length": np.broadcast_to(LENGTHS, SHAPE), "outcome": OUTCOME.ravel()},
    ],
)
def test_settings_broadcast_however_the_shots_are_chunked(changes, values, monkeypatch):
    monkeypatch.setattr(assemble, "CHUNK_VALUES", values)
    assert_holds(load_shots(arrays(**changes)), expected())


@pytest.mark.parametrize("order", list(permutations(range(4)))[::5])
def test_coordinates_give_labels_and_lengths_in_any_order_of_dimensions(order):
    source, names = dataset(), [AXES[axis] for axis in order]
    source["record"] = source.record.transpose(names[0], "iq", *names[1:3], "time", names[3])
    assert_holds(load_shots(source), expected(order))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_sweep_in_a_netcdf_file(engine, path):
    dataset().to_netcdf(path, engine=engine)
    assert_holds(load_shots(path), expected())


def test_a_sweep_in_a_matlab_file_with_time_first(path):
    saved = arrays(record=np.moveaxis(COMPLEX, -1, 0), preparation=np.array(PREPARATIONS, object))
    savemat(path, saved | {"axis": np.array(list("xyz"), object)}, appendmat=False)
    with pytest.raises(QtmlError, match="--order"):
        load_shots(path)
    assert_holds(load_shots(path, order="time, repetition, preparation, axis, duration"), expected())


def test_three_axes_are_a_sweep_if_the_outcomes_say_so():
    shots = load_shots(arrays(record=COMPLEX[:, :, 0, 3], outcome=OUTCOME[:, :, 0, 3], axis="x", length=None))
    assert_holds(shots, expected()[3::12])


def test_a_labber_log_with_two_step_channels_has_the_first_running_fastest(path):
    with h5py.File(path, "w") as file:
        file["Traces/T"] = RECORD[0, :2, :, 3].transpose(2, 3, 1, 0).reshape(20, 2, 6)
        file["Data/Data"] = np.stack([*np.meshgrid([0, 1], [0, 1, 2], indexing="ij"), OUTCOME[0, :2, :, 3]], 1)
    keys = {key: f"Data/Data[:, {i}, :]" for i, key in enumerate(["preparation", "axis", "outcome"])}
    labels = {"preparation_labels": {0: "+z", 1: "-z"}, "axis_labels": dict(enumerate("xyz"))}
    shots = load_shots(path, record="Traces/T", order="bins,channels,shots", dt=0.04, **keys, **labels)
    assert_holds(shots, expected()[[3, 15, 7, 19, 11, 23]])


def test_drives_lie_along_the_sweep():
    amplitude, waveform = np.arange(5.0), RANDOM.integers(1, 9, (5, 20))
    first_bin = load_shots(arrays(drive=amplitude, length=20))
    np.testing.assert_array_equal(first_bin.waveforms[first_bin.waveform, 0, 0], np.repeat(amplitude, 72))
    named = dataset().drop_vars("duration").assign(drive=(("time", "repetition"), waveform.T))
    for source in (arrays(drive=waveform[:, None, None, None], length=20), named):
        shots = load_shots(source)
        np.testing.assert_array_equal(shots.waveforms[shots.waveform, :, 0], np.repeat(waveform, 72, axis=0))


def test_an_axis_that_no_setting_explains_is_reported():
    (note,) = load_shots(dataset().drop_vars("duration").rename(duration="power")).provenance["notes"]
    assert "repetition or power" in note


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"record": RECORD[:3], "outcome": OUTCOME[:3]}, r"`axis`.*several ways.*\(3, 1, 1, 1\)"),
        ({"outcome": OUTCOME[0]}, r"360 shots, but `outcome` has the shape \(6, 3, 4\)"),
        ({"preparation": PREPARATIONS[:2]}, "`preparation` has the shape"),
        ({"record": np.moveaxis(RECORD, -1, -2)}, "--order"),
        ({"record": RECORD.reshape(-1, 20, 2), "preparation": "g", "axis": "z", "length": 20}, "`outcome` has the"),
    ],
)
def test_a_sweep_that_can_be_read_in_two_ways_or_none_is_refused(changes, message):
    with pytest.raises(QtmlError, match=message):
        load_shots(arrays(**changes))


def test_durations_that_disagree_with_the_records_are_refused():
    source = dataset()
    with pytest.raises(QtmlError, match="includes the samples that `skip`"):
        load_shots(source, skip=2)
    with pytest.raises(QtmlError, match=r"5\.6 for shot 1, from the duration"):
        load_shots(source, dt=0.05)
    with pytest.raises(QtmlError, match="duration is 0 bins, but its record has 15"):
        load_shots(source.assign(record=source.record.where(source.time < 5.9e-7)))
