"""qtml's own file keeps everything, streams, and never hands unchecked indices to a kernel."""

import mmap
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from qtml.errors import QtmlError
from qtml.readers.load import load_shots, save_shots
from qtml.shots.file import read_shots, stream_shots, write_shots
from qtml.shots.shots import Shots, Truth


def make_shots(count=40, bins=9):
    rng = np.random.default_rng(0)
    length = rng.integers(0, bins, count)
    rows = np.where(np.arange(count) % 3 == 0, length + 1, 0)
    states = rng.random((rows.sum(), 8), np.float32)
    return Shots(
        samples=rng.standard_normal((length.sum(), 3), np.float32),
        start=length.cumsum() - length,
        length=length,
        dt=0.04,
        preparation_index=rng.integers(0, 2, count, np.int16),
        axis_index=rng.integers(-1, 1, count, np.int16),
        outcome=rng.integers(-3, 4, count, np.int8),
        preparations=("|0⟩", "|2⟩"),
        axes=("n",),
        calibrated=True,
        truth=Truth(rng.random(count, np.float32), states, np.where(rows, rows.cumsum() - rows, -1), {"eta": 0.5}),
        provenance={"seed": 0},
    )


def driven(shots, seed=0, bins=9):
    rng = np.random.default_rng(seed)
    return replace(shots, waveforms=rng.random((3, bins, 2), np.float32), waveform=rng.integers(0, 3, len(shots), "i4"))


def used_drives(*parts):
    return [part.waveforms[w, :n].tolist() for part in parts for w, n in zip(part.waveform, part.length, strict=True)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "shots.h5"


@pytest.mark.parametrize(("count", "bins"), [(0, 9), (3, 1), (40, 9), (400, 200)])
def test_chunks_come_back_as_one_data_set_with_the_last_provenance(count, bins, path):
    shots = make_shots(count, bins)
    assert write_shots(path, [shots[:2], replace(shots[2:], provenance={"seed": np.int64(7)})]) == count
    read = read_shots(path, verify=True)
    for name in ("samples", "start", "length", "preparation", "axis", "outcome"):
        np.testing.assert_array_equal(getattr(read, name), getattr(shots, name), strict=True)
    for name in ("probability", "states", "start"):
        np.testing.assert_array_equal(getattr(read.truth, name), getattr(shots.truth, name), strict=True)
    assert (read.dt, read.calibrated, read.provenance, read.truth.parameters) == (0.04, True, {"seed": 7}, {"eta": 0.5})
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["samples"], shots.samples)


def test_a_selection_is_saved_alone_and_in_its_order(path):
    shots = make_shots()
    save_shots(shots[[9, 1, 3]], path)
    read = load_shots(path)
    np.testing.assert_array_equal(read.record, shots[[9, 1, 3]].record)
    np.testing.assert_array_equal(read.truth.states[read.truth.start[2]], shots.truth.states[shots.truth.start[3]])


def test_a_version_3_file_keeps_its_unobserved_bins():
    shots = load_shots(Path(__file__).parent / "fixtures" / "version-3.h5")
    np.testing.assert_array_equal(shots.samples, [[1, 2], [np.nan, np.nan], [5, 6], [np.nan, np.nan], [7, 8]])
    assert (shots.length.tolist(), shots.unobserved.tolist(), shots.dt) == ([4, 1], [2, 0], 0.04)


def test_a_version_1_file_still_loads():
    shots = load_shots(Path(__file__).parent / "fixtures" / "version-1.h5")
    assert (shots.samples.tolist(), shots.length.tolist(), shots.dt) == ([[1, 2], [3, 4], [5, 6]], [2, 0, 1], 0.04)
    assert (shots.preparation.tolist(), shots.axis.tolist()) == (["+z", "-x", "+y"], ["x", "z", ""])
    assert (shots.outcome.tolist(), shots.truth.start.tolist()) == ([1, -1, 0], [-1, 0, -1])
    assert (shots.truth.states.tolist(), shots.truth.parameters) == ([[-1, 0, 0]], {"eta": 0.5})
    assert shots.waveforms is None and shots.waveform is None


def test_records_are_mapped_and_changing_them_leaves_the_file_alone(path):
    write_shots(path, [make_shots(400, 200)])
    shots, before = read_shots(path), path.read_bytes()
    for array in (shots.samples, shots.truth.states):
        assert type(array) is np.ndarray and isinstance(array.base.base.obj, mmap.mmap)
        array[:] = 0
    assert path.read_bytes() == before


def test_writing_holds_one_chunk_at_a_time(path):
    chunk = replace(make_shots(1000, 200), truth=None)
    tracemalloc.start()
    write_shots(path, (replace(chunk, samples=chunk.samples.copy()) for _ in range(50)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * chunk.samples.nbytes / 4


def test_an_existing_file_is_refused_before_any_chunk_is_made(path):
    path.write_text("precious")
    chunks = iter([make_shots()])
    with pytest.raises(QtmlError, match="already exists"):
        write_shots(path, chunks)
    assert len(list(chunks)) == 1 and path.read_text() == "precious"


def test_a_failure_half_way_leaves_the_old_file(path):
    path.write_text("precious")
    with pytest.raises(QtmlError, match="bin widths differ"):
        write_shots(path, [make_shots(), replace(make_shots(), dt=0.08)], overwrite=True)
    assert list(path.parent.iterdir()) == [path] and path.read_text() == "precious"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_is_a_clear_error_wherever_it_strikes(path):
    write_shots(path, [make_shots(400, 200)])
    script = """
import os, resource, sys
from qtml.shots.file import QtmlError, read_shots, write_shots
shots, size = read_shots(sys.argv[1]), os.path.getsize(sys.argv[1])
for limit in (0, 100_000, size * 6 // 10, size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        write_shots(sys.argv[1] + ".copy", [shots])
    except QtmlError as error:
        print(error)
"""
    result = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr, result.stdout.count("Free some space")) == (0, "", 4)
    assert list(path.parent.iterdir()) == [path]


def test_a_newer_version_asks_for_an_upgrade(path):
    write_shots(path, [make_shots()])
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 4
    with pytest.raises(QtmlError, match=r"version is 4.*Upgrade qtml"):
        load_shots(path)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("length", -1),
        ("length", 1000),
        ("length", 2**63 - 1),
        ("preparation_index", 2),
        ("preparation_index", -1),
        ("axis_index", 1),
        ("axis_index", -2),
        ("truth/kept", 1),
        ("samples", np.nan),
    ],
)
def test_values_that_would_mislead_a_kernel_are_refused_even_without_checksums(name, value, path):
    write_shots(path, [make_shots()])
    with h5py.File(path, "r+") as file:
        file[name][1] = value
        del file[name].attrs["crc32"]
    with pytest.raises(QtmlError, match="corrupt"):
        load_shots(path)


def test_a_changed_sample_is_noticed(path):
    write_shots(path, [make_shots()])
    with h5py.File(path, "r+") as file:
        file["samples"][5, 0] += 1
    with pytest.raises(QtmlError, match="`samples` does not match its checksum"):
        load_shots(path)


def test_chunks_with_different_tables_keep_every_shots_drive(path):
    shots = make_shots()
    parts = [driven(shots[:0], 2), driven(shots[:3]), driven(shots[3:20], 1, bins=14), driven(shots[20:])]
    write_shots(path, parts)
    read = load_shots(path)
    assert used_drives(read) == used_drives(*stream_shots(path)) == used_drives(*parts)
    assert (len(read.waveforms), read.waveforms.dtype, read.waveform.dtype) == (6, np.float32, np.int32)
    assert read.waveforms.flags.writeable  # Or torch.from_numpy warns.
    with pytest.raises(QtmlError, match="Give `drive` for all"):
        write_shots(path, [driven(shots), shots], overwrite=True)


def test_the_fingerprint_depends_on_the_drives_in_use_and_not_on_their_table():
    shots = driven(make_shots())
    reordered = replace(shots, waveforms=shots.waveforms[::-1, :8], waveform=2 - shots.waveform)
    assert shots.fingerprint() == reordered.fingerprint()
    assert len({s.fingerprint() for s in (shots, replace(shots, waveform=2 - shots.waveform), make_shots())}) == 3


def test_a_simulation_written_in_chunks_is_the_one_that_simulate_gives(path):
    import qtml
    from qtml.simulation.simulator import Simulation

    settings = qtml.RabiModel(), 30, qtml.Protocol(max_duration=0.12, drives=[0.5, [1.0, 0.0, 2.0], 0.5])
    write_shots(path, Simulation(*settings).chunks(7))
    read = load_shots(path)
    assert read.fingerprint() == qtml.simulate(*settings).fingerprint()
    assert read.waveforms[..., 0].tolist() == [[0.5, 0.5, 0.5], [1, 0, 2]]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("index", np.full(40, 3, "i4")),
        ("index", np.full(40, -1, "i4")),
        ("index", np.zeros(39, "i4")),
        ("index", None),
        ("waveforms", np.ones((3, 7, 2), "f4")),
        ("waveforms", np.ones((3, 9, 0), "f4")),
        ("waveforms", np.ones((3, 9), "f4")),
        ("waveforms", np.full((3, 9, 2), np.inf, "f4")),
        ("waveforms", None),
    ],
)
def test_drives_that_would_mislead_a_kernel_are_refused(name, values, path):
    write_shots(path, [driven(make_shots())])
    with h5py.File(path, "r+") as file:
        del file["drive"][name]
        if values is not None:
            file["drive"][name] = values
    with pytest.raises(QtmlError, match=f"corrupt.*drive/{name}"):
        read_shots(path)
