"""A healthy file is read, or its real obstacle is named. What was never written is never a sample."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file, savemat

from qtml.errors import QtmlError
from qtml.readers.load import load_shots
from tests.readers.layouts import assert_holds, write_hdf5, write_matlab_structs

KEYS = {"dt": 0.04, "preparation": "+z"}
COUNTS = np.random.default_rng(0).integers(-300, 300, (40, 30))
LENGTH = np.resize([30, 27, 12, 29], 40)
RAGGED = np.where(np.arange(30) < LENGTH[:, None], COUNTS, np.nan)


def write_partly(path, dtype, fill, length=LENGTH, counts=COUNTS):
    with h5py.File(path, "w") as file:
        record = file.create_dataset("record", counts.shape, dtype, fillvalue=fill)
        for i, n in enumerate(length):
            record[i, :n] = counts[i, :n].astype(dtype)


@pytest.mark.parametrize(("dtype", "fill"), [("i2", -32768), ("f4", -999.9), ("f8", 1e30), ("c8", np.complex64(-9999))])
def test_an_hdf5_fill_value_is_padding(dtype, fill, path):
    write_partly(path, dtype, fill)
    np.testing.assert_array_equal(load_shots(path, **KEYS).record[..., 0], RAGGED)
    with pytest.raises(QtmlError, match=r"shot 1 has .* missing"):
        load_shots(path, length=30, nonfinite="error", **KEYS)
    assert load_shots(path, length=30, **KEYS).unobserved.tolist() == (30 - LENGTH).tolist()


@pytest.mark.parametrize("fill", [-1, 99])
def test_a_fill_value_that_is_also_a_sample_never_gives_a_length(fill, path):
    write_partly(path, "i2", fill)
    with pytest.raises(QtmlError, match=f"padded with {fill},"):
        load_shots(path, **KEYS)
    np.testing.assert_array_equal(load_shots(path, length=LENGTH, **KEYS).record[..., 0], RAGGED)
    write_partly(path, "i2", fill, [30] * 35)  # An acquisition that stopped early.
    with pytest.raises(QtmlError, match=r"shot 35 has .* missing"):
        load_shots(path, **KEYS)
    np.testing.assert_array_equal(load_shots(path, nonfinite="drop", **KEYS).record[..., 0], COUNTS[:35])


def test_a_digitiser_that_clips_at_the_fill_value_loses_no_sample(path):
    clipped = (COUNTS * 120).clip(-32768, 32767)
    write_partly(path, "i2", -32768, [30] * 40, clipped)
    assert (clipped[:, -1] == -32768).any()
    np.testing.assert_array_equal(load_shots(path, **KEYS).record[..., 0], clipped)


@pytest.mark.parametrize(
    ("dtype", "fill", "scale"), [("f", 9.969209968386869e36, 1), ("d", 9.969209968386869e36, 1), ("h", -32767, 0.25)]
)
def test_the_default_fill_of_netcdf_is_padding(dtype, fill, scale, path):
    pytest.importorskip("xarray")
    with netcdf_file(path, "w") as file:
        file.createDimension("shot", 40)
        file.createDimension("time", 30)
        record = file.createVariable("record", dtype, ("shot", "time"))
        record[:] = np.nan_to_num(RAGGED, nan=fill)
        if scale != 1:
            record.scale_factor = scale
    np.testing.assert_array_equal(load_shots(path, **KEYS).record[..., 0], RAGGED * scale)


def test_matlab_4(data, tmp_path):
    savemat(tmp_path / "old", data.arrays(record=data.record @ [1, 1j]), appendmat=False, format="4")
    assert_holds(load_shots(tmp_path), data)


def test_a_matlab_struct_array_has_a_shot_in_each_element(data, path):
    write_matlab_structs(path, data)
    assert_holds(load_shots(path), data)


@pytest.mark.parametrize("version", [7, 7.3])
def test_a_cell_array_of_structs_is_read_by_its_fields(version, path):
    shots = [{"I": COUNTS[i, :n].astype(float), "result": (-1.0) ** i} for i, n in enumerate(LENGTH)]
    if version == 7:
        savemat(path, {"record": np.array(shots, object)}, appendmat=False)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for i, shot in enumerate(shots):
                file.create_group(f"#refs#/{i}").update({name: np.atleast_2d(v).T for name, v in shot.items()})
            file["record"] = np.array([[file[f"#refs#/{i}"].ref] for i in range(40)], h5py.ref_dtype)
            file["record"].attrs["MATLAB_class"] = np.bytes_("cell")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(QtmlError, match=r"fields I, result\. Name one, as `record/I`"):
        load_shots(path, **KEYS)
    found = load_shots(path, record="record/I", axis="z", outcome="record/result", **KEYS)
    np.testing.assert_array_equal(found.record[..., 0], RAGGED)
    assert found.outcome.tolist() == [1, -1] * 20


@pytest.mark.parametrize("outer", [1, 2])
def test_hdf5_elements_that_are_arrays(outer, data, path):
    write_hdf5(path, data)
    with h5py.File(path, "a") as file:
        del file["record"]
        file.create_dataset("record", data.record.shape[:outer], ("f8", data.record.shape[outer:]))[...] = data.record
        table = np.zeros(len(data.length), [("trace", "f8", data.record.shape[1:]), ("count", "i4")])
        table["trace"] = data.record
        file["table"] = table
    assert_holds(load_shots(path), data)
    assert_holds(load_shots(path, record="table/trace"), data)


def test_a_missing_compression_filter_is_named(path):
    with h5py.File(path, "w") as file:
        options = {"chunks": (4, 9), "compression": 511, "allow_unknown_filter": True}  # A number kept for tests.
        file.create_dataset("record", (4, 9), "f4", **options).id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(QtmlError, match=r"filter 511, which is not installed.*hdf5plugin"):
        load_shots(path, **KEYS)


@pytest.mark.parametrize("swmr", [False, True])
def test_a_file_that_is_still_being_written_is_not_called_damaged(swmr, data, path):
    code = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'w', libver='latest'); f['record'] = [[1.0] * 9] * 4; f.flush()"
    )
    code += "; f.swmr_mode = True" * swmr + "; print(flush=True); sys.stdin.read(); f.close()"
    with subprocess.Popen([sys.executable, "-c", code, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(QtmlError, match="a program has it open"):
            load_shots(path, **KEYS)
    assert len(load_shots(path, **KEYS)) == 4


def test_a_file_that_the_caller_has_open_for_reading_is_read(data, path):
    write_hdf5(path, data)
    with h5py.File(path, "r"):
        assert_holds(load_shots(path), data)
