"""The same shots load identically from every layout, alone or together."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from qtml.errors import QtmlError
from qtml.readers import assemble
from qtml.readers.formats import netcdf, npz, table
from qtml.readers.load import load_shots, save_shots
from qtml.shipped import CONFIGS
from tests.readers import layouts
from tests.readers.layouts import PREPARATIONS, WRITERS, assert_holds, write_arrays, write_npz, write_qnl

MAPPINGS = CONFIGS / "mappings"
SHARED = Path(__file__).parents[4] / "shared" / "data"


def codes(labels, known):
    return np.array([list(known).index(label) for label in labels])


def one_axis_each(data):
    """Every preparation, axis and length, in a third of the groups of a QNL file."""
    return data[codes(data.preparation, PREPARATIONS) % 3 == codes(data.axis, "xyz")]


def test_every_layout_gives_the_same_shots_with_no_options(layout, data, path):
    data = data[np.isin(data.preparation, ["+z", "-x"])] if layout == "qnl" else data
    WRITERS[layout](path, data)
    before = path.read_bytes()
    shots = load_shots(path)
    assert_holds(shots, data)
    assert shots.fingerprint() == load_shots(data.arrays()).fingerprint()
    assert not shots.calibrated
    assert path.read_bytes() == before


def test_reading_in_small_pieces_changes_nothing(layout, data, path, monkeypatch):
    monkeypatch.setattr(assemble, "CHUNK_VALUES", 400)
    monkeypatch.setattr(npz, "IN_MEMORY", 0)
    monkeypatch.setattr(table, "BLOCK_CELLS", 400)
    data = one_axis_each(data)
    data.record = np.asfortranarray(data.record)
    WRITERS[layout](path, data)
    assert_holds(load_shots(path), data)


def test_a_dataset_is_read_by_the_names_of_its_dimensions(data):
    pytest.importorskip("xarray")
    dataset = layouts.as_dataset(data)
    assert_holds(load_shots(dataset), data)
    assert_holds(load_shots(dataset.rename(repetition="n").transpose("time", "n", "quadrature")), data)
    assert_holds(load_shots(dataset.isel(quadrature=[1, 0])), data)
    assert_holds(load_shots(dataset.set_coords(["length", "preparation", "axis", "outcome"]).record), data)


def test_netcdf_names_the_extra_that_it_needs(path, monkeypatch):
    path.write_bytes(b"CDF\x01" + bytes(28))
    monkeypatch.setattr(netcdf, "find_spec", lambda name: None)
    with pytest.raises(QtmlError, match=r"qtml\[netcdf\]"):
        load_shots(path)


def test_hdf5_as_h5py_users_write_it(data, path):
    with h5py.File(path, "w") as file:
        for name in ("record", "length", "outcome"):
            file[f"run 1/{name}"] = getattr(data, name)
        file["run 1/preparation"], file["labels"] = data.preparation.tolist(), data.axis.tolist()
        file["run 1/axis"] = h5py.SoftLink("/labels")
        file.attrs.update(dt=40, dt_units="ns", comment="cooldown 3")
    assert_holds(load_shots(path), data)


def test_a_duration_in_an_attribute_is_not_taken_for_a_number_of_bins(data, path):
    write_arrays(path, data.arrays(length=None))
    with h5py.File(path, "r+") as file:
        file.attrs["length"] = 8
    assert set(load_shots(path).length) == {12}


def test_an_npy_file_is_a_record(data, tmp_path):
    np.save(tmp_path / "record.npy", data.record)
    assert_holds(load_shots(tmp_path / "record.npy", **data.arrays(record=None)), data)


def test_the_labber_mapping_reads_a_labber_log(data, path):
    steps = [codes(data.preparation, PREPARATIONS), codes(data.axis, "xyz"), data.length, (1 - data.outcome) / 2]
    arrays = {
        "Data/Data": np.stack(steps, 1)[..., None],
        "Traces/Digitizer - Trace": data.record.transpose(1, 2, 0),
        "Traces/Digitizer - Trace_t0dt": [[1e-7, 4e-8]],
    }
    write_arrays(path, arrays)
    assert_holds(load_shots(path, MAPPINGS / "labber.yaml"), data)


def test_the_quantum_machines_mapping_thresholds_heralds_and_counts(data, path):
    index = np.arange(len(data.length))
    inverted, unclear, hot = index % 2 == 1, index % 9 == 4, index % 10 == 0
    streams = {
        "I_sliced": data.record[..., 0],
        "Q_sliced": data.record[..., 1],
        "slices": data.length,
        "prep": codes(data.preparation, PREPARATIONS),
        "tomo": codes(data.axis, "xyz") + 3 * inverted,
        "I_readout": np.where(unclear, 2e-6, -3e-4 * data.outcome * np.where(inverted, -1, 1)),
        "I_herald": np.where(hot, 3e-4, -3e-4),
    }
    write_arrays(path, {name: np.rec.fromarrays([value], names="value") for name, value in streams.items()})
    shots = load_shots(path, MAPPINGS / "quantum_machines.yaml")
    assert_holds(shots, data[~unclear & ~hot])
    assert shots.provenance["dropped"] == {"herald": hot.sum(), "discard band": (unclear & ~hot).sum()}


def test_the_qick_mapping_skips_and_sums_interleaved_samples(data, tmp_path):
    fine = np.random.default_rng(1).integers(-2000, 2000, (len(data.length), 125, 2), np.int16)
    data.record = sum(fine[:, 5 + k :: 10].astype(float) for k in range(10))
    state = [{"+z": "g", "-z": "e"}.get(label, label.upper()) for label in data.preparation]
    arrays = {"samples": 5 + 10 * data.length, "state": state, "basis": data.axis, "result": data.outcome == -1}
    np.savez(tmp_path / "qick.npz", traces=fine.reshape(len(fine), -1), **arrays)
    assert_holds(load_shots(tmp_path / "qick.npz", MAPPINGS / "qick.yaml"), data)


def test_qnl_leakage_is_dropped_and_reported_or_kept(data, path, caplog):
    data = data[:12]
    data.outcome[[3, 10, 11]] = 2
    write_qnl(path, data)
    shots = load_shots(path)
    assert_holds(shots, data[data.outcome != 2])
    assert shots.provenance["dropped"] == {"leakage": 3}
    assert "Dropped 3 of 12 shots: 3 for leakage" in caplog.text
    assert_holds(load_shots(path, leakage="keep"), data)


def test_flip_groups_changes_the_sign_of_i_in_those_groups_alone(data, path):
    data = data[np.isin(data.preparation, ["+x", "-z"]) & (data.axis != "z")]
    write_qnl(path, data)
    chosen = (data.preparation == "+x") & (data.axis == "y") | (data.preparation == "-z") & (data.length == 3)
    data.record[chosen, :, 0] *= -1
    assert_holds(load_shots(path, flip_groups=["prep_+X/meas_Y", "prep_-Z/*/t_5"]), data)
    with pytest.raises(QtmlError, match="no group matches `prep_q`"):
        load_shots(path, flip_groups="prep_q")
    with pytest.raises(QtmlError, match="QNL files only"):
        load_shots(data.arrays(), flip_groups="prep_g")


def test_qnl_prefers_unfiltered_records_and_takes_each_kind_with_its_own_dt(data, path):
    data = data[data.preparation == "+z"]
    write_qnl(path, data, ("I_binned_filtered", "Q_binned_filtered", "dt_filtered"), "prep_g/")
    assert "low-passed" in load_shots(path).provenance["notes"][0]
    with h5py.File(path, "r+") as file:
        for group in [group for axis in file["prep_g"].values() for group in axis.values()]:
            group["I_binned"] = group["Q_binned"] = np.repeat(group["I_binned_filtered"], 2, axis=1)
            group["dt_binned"] = 2e-8
    assert (load_shots(path).dt, load_shots(path).longest) == (0.02, 24)
    assert_holds(load_shots(path, record=["I_binned_filtered", "Q_binned_filtered"]), data)


def test_an_older_qnl_file_asks_for_its_preparation(data, path):
    data = data[data.preparation == "-z"]
    write_qnl(path, data, prefix="")
    with pytest.raises(QtmlError, match="--preparation"):
        load_shots(path)
    assert_holds(load_shots(path, preparation="e"), data)


def test_a_qnl_file_of_averages_is_refused(path):
    write_arrays(path, {f"prep_g/meas_X/t_1/{name}": np.ones(5) for name in ("I_binned", "Q_binned")})
    with pytest.raises(QtmlError, match=r"prep_g/meas_X/t_1.*averaged"):
        load_shots(path)


def test_a_folder_of_mixed_formats_is_one_data_set_in_natural_order(data, tmp_path, caplog):
    write_npz(tmp_path / "run2.npz", data[:30])
    WRITERS["csv by shot"](tmp_path / "run9.txt", data[30:50])
    save_shots(load_shots(data[50:].arrays()), tmp_path / "run10.h5")
    (tmp_path / "notes.txt").write_text("The fridge warmed up, a little.\n")
    (tmp_path / "._run2.npz").write_bytes(b"\0\5\26\7")
    assert_holds(load_shots(tmp_path), data)
    assert "notes.txt" in caplog.text
    assert_holds(load_shots([tmp_path / "run2.npz", load_shots(data[30:].arrays())]), data)


def test_a_damaged_file_in_a_folder_is_not_passed_over(data, tmp_path):
    write_npz(tmp_path / "a.npz", data)
    (tmp_path / "b.npz").write_bytes(bytes(100))
    with pytest.raises(QtmlError, match=r"b\.npz"):
        load_shots(tmp_path)


def test_shots_are_never_counted_twice(data, tmp_path):
    write_npz(tmp_path / "a.npz", data)
    with pytest.raises(QtmlError, match="twice"):
        load_shots([tmp_path, tmp_path / "a.npz"])
    save_shots(load_shots(tmp_path), tmp_path / "imported.h5")
    with pytest.raises(QtmlError, match="twice"):
        load_shots(tmp_path)


def test_files_of_different_bin_widths_do_not_mix(data, path):
    np.savez(path, **data.arrays(dt=0.08))
    with pytest.raises(QtmlError, match=r"shots\.dat\.npz: The bin widths differ"):
        load_shots([data.arrays(), f"{path}.npz"])


@pytest.mark.skipif(not SHARED.is_dir(), reason="the real recording is not part of the project")
def test_the_real_recording_loads_unchanged():
    shots, arrays = load_shots(SHARED / "parity_recording.npz"), np.load(SHARED / "parity_recording.npz")
    assert (len(shots), shots.longest, shots.channels, shots.dt, shots.has_readout) == (320, 162, 1, 0.032, False)
    np.testing.assert_array_equal(shots.record.ravel(), arrays["record"].ravel())
