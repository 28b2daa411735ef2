"""Damaged and hostile files get a clear error, and do no harm."""

import os
import pickle
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qtml.errors import QtmlError
from qtml.readers.load import load_shots, save_shots
from tests.readers.layouts import WRITERS, assert_holds, experiment, write_arrays, write_hdf5

SMALL = experiment(repeats=1)[:6]
CHECKSUMMED = ("npz", "compressed npz", "own")
FUZZ = settings(derandomize=True, max_examples=20, deadline=None, suppress_health_check=list(HealthCheck))
PLACES = st.integers(0, 9999)


@pytest.fixture(params=[*WRITERS, "own"])
def written(request, path):
    if request.param.startswith("netcdf"):
        pytest.importorskip("xarray")
        pytest.importorskip("h5netcdf")
    WRITERS.get(request.param, lambda path, data: save_shots(load_shots(data.arrays()), path))(path, SMALL)
    return request.param, path.read_bytes()


@FUZZ
@given(place=PLACES)
def test_a_truncated_file_is_refused_unless_its_format_cannot_show_it(written, path, place):
    layout, content = written
    path.write_bytes(content[: len(content) * place // 10_000])
    try:
        shots = load_shots(path)
    except QtmlError as error:
        assert path.name in str(error)
    else:
        if "sv" in layout or layout == "matlab":  # Text may end after any row, and such a file after any variable.
            assert len(shots) <= len(SMALL.length)
        else:  # Only filler was lost.
            assert_holds(shots, SMALL)


@FUZZ
@given(changes=st.lists(st.tuples(PLACES, st.integers(1, 255)), min_size=1, max_size=3))
def test_a_corrupt_file_is_refused_or_gives_sound_shots(written, path, changes):
    layout, content = written[0], bytearray(written[1])
    for place, bits in changes:
        content[len(content) * place // 10_000] ^= bits
    path.write_bytes(content)
    with suppress(QtmlError):
        shots = load_shots(path)
        assert np.isfinite(shots.samples).all() and shots.length.sum() == len(shots.samples)
        if layout in CHECKSUMMED:
            assert_holds(shots, SMALL)


def test_a_matlab_type_tag_that_would_crash_scipy_is_refused(path):
    WRITERS["matlab"](path, SMALL)
    doubles = np.array([9, SMALL.record.nbytes], "u4").tobytes()
    path.write_bytes(path.read_bytes().replace(doubles, b"\x0b" + doubles[1:]))
    with pytest.raises(QtmlError, match="corrupt MATLAB file"):
        load_shots(path)


class Trap:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (str(self.folder),)


def test_no_pickle_is_loaded(data, tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")])
    np.savez(tmp_path / "used.npz", **data.arrays(preparation=trap))
    np.savez(tmp_path / "unused.npz", **data.arrays(extra=trap))
    np.save(tmp_path / "record.npy", trap)
    (tmp_path / "shots.pkl").write_bytes(pickle.dumps(trap))
    for name in ("used.npz", "record.npy", "shots.pkl"):
        with pytest.raises(QtmlError, match="pickle"):
            load_shots(tmp_path / name)
    assert_holds(load_shots(tmp_path / "unused.npz"), data)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("kind", ["link", "soft link to a link", "virtual", "external storage"])
@pytest.mark.parametrize("layout", ["plain", "netcdf", "own"])
def test_data_in_another_file_are_not_read(kind, layout, data, path, tmp_path):
    other, name = tmp_path / "other.h5", "samples" if layout == "own" else "record"
    write_hdf5(other, data)
    if layout == "own":
        save_shots(load_shots(other), path)
    else:
        write_hdf5(path, data)
    with h5py.File(path, "r+") as file:
        if layout == "netcdf":
            pytest.importorskip("xarray")
            file.attrs["_NCProperties"] = "version=2"
        del file[name]
        if kind == "link":
            file[name] = h5py.ExternalLink(other, "record")
        elif kind == "soft link to a link":
            file["door"], file[name] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/door/record")
        elif kind == "virtual":
            plan = h5py.VirtualLayout(data.record.shape, "f8")
            plan[:] = h5py.VirtualSource(other, "record", data.record.shape)
            file.create_virtual_dataset(name, plan)
        else:
            file.create_dataset(name, data.record.shape, "i1", external=[(other, 0, data.record.size)])
    with pytest.raises(QtmlError, match="another file"):
        load_shots(path)


def test_a_link_that_is_not_needed_does_no_harm(data, path):
    write_hdf5(path, data)
    with h5py.File(path, "r+") as file:
        file["calibration"], file["loop"], file["top"] = h5py.ExternalLink("gone.h5", "/"), h5py.SoftLink("/loop"), file
    assert_holds(load_shots(path), data)


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((10**8, 10**6, 2), (1000, 2, 2), "memory has room"),
        ((2, 2 * 10**8, 2), (1, 1000, 2), "bins a shot"),
        ((10**12, 2, 2), (10**6, 2, 2), "shots, above"),
        ((2, 10**8, 2), (1, 2, 2), "almost never written"),
    ],
)
def test_a_small_file_that_declares_a_vast_record_is_refused_at_once(shape, chunks, message, path):
    write_arrays(path, {"dt": 0.04, "preparation": "+z"})
    with h5py.File(path, "r+") as file:
        file.create_dataset("record", shape, "f4", chunks=chunks)[0, 0] = 1
    with pytest.raises(QtmlError, match=message):
        load_shots(path)


def test_a_record_that_was_never_written_is_not_read_as_zeros(data, path):
    write_arrays(path, data.arrays(record=None))
    with h5py.File(path, "r+") as file:
        file.create_dataset("record", data.record.shape, "f4")
    with pytest.raises(QtmlError, match="never written"):
        load_shots(path)


def test_what_is_not_a_data_file_is_named_as_such(path):
    for source, message in [(path, "No such file"), (path.parent, "no data files"), ({1, 2}, "dict of arrays")]:
        with pytest.raises(QtmlError, match=message):
            load_shots(source)
    for content, message in [(b"", "empty"), (b"\x89PNG\r\n\x1a\n\0\0\0\r", "none of the formats")]:
        path.write_bytes(content)
        with pytest.raises(QtmlError, match=message):
            load_shots(path)
