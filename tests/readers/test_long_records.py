"""A long record needs no preparation, and a bare trace is one shot."""

import tracemalloc

import h5py
import numpy as np
import pytest

from qtml.errors import QtmlError
from qtml.readers.load import load_shots, save_shots

TRACE = np.random.default_rng(0).standard_normal((1200, 2)).astype(np.float32).round(3)
COMPLEX = TRACE[:, 0] + 1j * TRACE[:, 1]


def assert_one_steady_shot(shots, channels, dt=0.04):
    assert (shots.preparations, shots.preparation.tolist(), shots.dt) == (("steady",), ["steady"], dt)
    assert np.array_equal(shots.record, TRACE[None, :, :channels])
    assert any(f"one record of 1,200 bins and {channels} channel" in note for note in shots.provenance["notes"])


@pytest.mark.parametrize(("record", "channels"), [(TRACE[:, 0], 1), (TRACE[:, :1], 1), (TRACE, 2), (COMPLEX, 2)])
def test_a_bare_trace_is_one_steady_shot_in_every_container(record, channels, tmp_path):
    np.save(tmp_path / "a.npy", record)
    np.savez(tmp_path / "a.npz", record=record)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["record"] = record
    for source in (record, {"record": record}, *tmp_path.iterdir()):
        assert_one_steady_shot(load_shots(source, dt=0.04), channels)


def test_i_and_q_may_be_two_traces_with_a_time_axis():
    arrays = {"I": TRACE[:, 0], "Q": TRACE[:, 1], "time_ns": 40 * np.arange(1200)}
    assert_one_steady_shot(load_shots(arrays, dt="time_ns"), 2)


@pytest.mark.parametrize(
    ("header", "line", "channels", "keys"),
    [
        ("", "{i}", 1, {"dt": 0.04}),
        ("voltage\n", "{i}", 1, {"dt": 0.04}),
        ("# dt = 40 ns\n", "{i}\t{q}", 2, {}),
        ("", "{i},{q}", 2, {"dt": 0.04}),
        ("", "{comma}", 1, {"dt": 0.04}),
        ("", "{t} {i}", 1, {"time_unit": "ns"}),
        ("I\n", "{i}", 1, {"dt": 0.04}),
        ("time (ns),I,Q\n", "{t},{i},{q}", 2, {}),
        ("time (ns),signal\n", "{t},{i}", 1, {"record": "signal"}),
    ],
)
def test_a_table_with_no_shot_column_is_one_trace(header, line, channels, keys, path):
    cells = [{"t": 40 * k, "i": f"{i:.3f}", "q": f"{q:.3f}"} for k, (i, q) in enumerate(TRACE)]
    path.write_text(header + "".join(line.format(**c, comma=c["i"].replace(".", ",")) + "\n" for c in cells))
    assert_one_steady_shot(load_shots(path, keys), channels)


def test_a_table_with_settings_for_shots_is_no_trace(path):
    path.write_text("I,preparation\n" + "0.5,g\n0.25,e\n" * 600)
    with pytest.raises(QtmlError, match="Add one named `shot`"):
        load_shots(path, dt=0.04)


def test_long_records_start_steady_unless_told_otherwise():
    records = TRACE.T
    assert load_shots(records, dt=0.04).preparation.tolist() == ["steady"] * 2
    assert load_shots(list(records), dt=0.04).length.tolist() == [1200, 1200]
    assert load_shots(TRACE, dt=0.04, preparation="e").preparation.tolist() == ["-z"]
    with pytest.raises(QtmlError, match="no array `preparation`"):
        load_shots(records, dt=0.04, axis="z", outcome=[1, -1])


def test_short_records_are_steady_only_if_told(path):
    records = TRACE.reshape(24, 100)
    with pytest.raises(QtmlError, match=r"no array `preparation`.*steady"):
        load_shots(records, dt=0.04)
    with pytest.raises(QtmlError, match=r"1,000 samples or more.*--order bins"):
        load_shots(records[0], dt=0.04)
    with pytest.raises(QtmlError, match="some shots are prepared"):
        load_shots(records, dt=0.04, preparation=["g", "steady"] * 12)
    assert load_shots(records[0], dt=0.04, order="bins").record.shape == (1, 100, 1)
    save_shots(load_shots(records, dt=0.04, preparation="steady"), path)
    assert load_shots(path).preparations == ("steady",)


def test_an_array_for_each_shot_shows_that_rows_are_shots():
    assert load_shots(TRACE, dt=0.04, preparation=["g", "e"] * 600).record.shape == (1200, 2, 1)


def test_a_trace_takes_a_drive_and_is_rebinned_with_it():
    shots = load_shots({"record": TRACE, "drive": np.arange(1200), "dt": 0.02}, rebin=2)
    assert np.allclose(shots.record[0], TRACE[::2] + TRACE[1::2])
    assert np.array_equal(shots.waveforms[0, :, 0], np.arange(600) * 2 + 0.5)


def test_a_long_trace_is_loaded_and_saved_in_a_few_copies(path):
    trace = np.random.default_rng(0).standard_normal(1_000_000, np.float32)
    tracemalloc.start()
    save_shots(load_shots(trace, dt=0.04), path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * trace.nbytes
    assert np.array_equal(load_shots(path).samples[:, 0], trace)
