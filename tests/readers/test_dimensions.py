"""Which axis is time, and how long a bin is, follow from all that a source says. A conflict is refused."""

import h5py
import numpy as np
import pytest

from qtml.errors import QtmlError
from qtml.readers.load import load_shots
from tests.readers.layouts import as_dataset, assert_holds

xarray = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")

VALUES = np.random.default_rng(0).normal(size=(30, 20)).astype(np.float32)  # 30 shots of 20 bins
SECONDS = (np.arange(20) * 4e-8, {"units": "s"})
DATES = np.datetime64("2031-05-06T07:08:09", "ns") + np.arange(20) * np.timedelta64(40, "ns")


def dataset(shots, bins, times=None, clock=None, time_first=False):
    found = xarray.Dataset({"I": ((shots, bins), VALUES)})
    found = found.assign_coords({name: (name, *axis) for name, axis in ((bins, times), (shots, clock)) if axis})
    return found.transpose(bins, shots) if time_first else found


@pytest.mark.parametrize("time_first", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        ("index", "adc_timestamp", SECONDS),
        ("sample", "time", SECONDS),
        ("n_runs", "readout_time", SECONDS),
        ("shot", "sample"),
        ("index", "time_ns"),
        ("repetition", "duration", SECONDS),
        ("timestamp", "sample", SECONDS, (np.arange(30.0), {"units": "s"})),
    ],
    ids=lambda names: "-".join(names[:2]),
)
def test_the_evidence_finds_time_wherever_it_lies(names, time_first):
    shots = load_shots(dataset(*names, time_first=time_first), dt=0.04, preparation="+z")
    np.testing.assert_array_equal(shots.record[..., 0], VALUES)


def test_a_coordinate_in_seconds_outweighs_the_name_sample():
    shots = load_shots(dataset("sample", "adc_timestamp", SECONDS), preparation="+z")
    np.testing.assert_array_equal(shots.record[..., 0], VALUES)


@pytest.mark.parametrize("dimensions", [("a", "b", "c"), ("c", "a", "time"), ("b", "shot", "c"), ("shot", "c", "b")])
def test_a_small_dimension_with_no_known_name_holds_the_channels(dimensions):
    names = [next(name for name in dimensions if name in group) for group in (("a", "shot"), ("b", "time"), ("c",))]
    record = np.stack([VALUES, -VALUES], axis=-1)
    source = xarray.DataArray(record, dims=names).transpose(*dimensions)
    np.testing.assert_array_equal(load_shots(source, dt=0.04, preparation="+z").record, record)


def test_two_qubits_are_not_pooled_unasked():
    source = xarray.DataArray(np.ones((2, 30, 2, 20)), dims=("qubit", "n_runs", "IQ", "time"))
    with pytest.raises(QtmlError, match="whether `qubit` runs over"):
        load_shots(source, dt=0.04, preparation="+z")


def test_a_count_is_not_taken_for_seconds():
    assert load_shots({"I": VALUES, "n_s": [7] * 30}, length="n_s", dt=0.04, preparation="+z").longest == 7


def test_the_settings_show_which_dimension_counts_shots():
    found = dataset("time", "index").assign(outcome=("time", np.ones(30)))
    np.testing.assert_array_equal(load_shots(found, dt=0.04, preparation="+z", axis="z").record[..., 0], VALUES)


@pytest.mark.parametrize(
    "names", [("sample", "index"), ("time", "sample"), ("time", "adc", SECONDS), ("x", "shot", SECONDS)]
)
def test_conflicting_evidence_asks_for_the_order(names):
    with pytest.raises(QtmlError, match=r"could be time.*--order"):
        load_shots(dataset(*names), dt=0.04, preparation="+z")
    assert len(load_shots(dataset(*names), dt=0.04, preparation="+z", order="shots,bins")) == 30


def test_channels_whose_dimensions_lie_differently_are_not_paired():
    square = VALUES[:20]
    with pytest.raises(QtmlError, match="order of their dimensions"):
        load_shots(
            xarray.Dataset({"I": (("shot", "t"), square), "Q": (("t", "shot"), square)}), dt=0.04, preparation="g"
        )


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("name", "times"),
    [("time", (DATES,)), ("adc", (DATES - DATES[0],)), ("adc", SECONDS), ("time_ns", (np.arange(20) * 40,))],
)
def test_a_time_coordinate_gives_the_bin_width(name, times, saved, path):
    source = dataset("shot", name, times)
    if saved:
        source.to_netcdf(path, engine="h5netcdf")
    assert load_shots(path if saved else source, preparation="+z").dt == 0.04


@pytest.mark.parametrize("times", [np.arange(20) * 0.04, np.arange(21)[None] * 0.04, DATES, np.timedelta64(40, "ns")])
def test_a_time_axis_may_stand_for_dt(times):
    assert load_shots({"record": VALUES, "times": times}, dt="times", preparation="+z").dt == 0.04


@pytest.mark.parametrize("times", [np.arange(20) ** 2 * 0.04, np.arange(1, 31) * 0.01])
def test_an_uneven_axis_or_one_along_the_shots_gives_no_bin_width(times):
    with pytest.raises(QtmlError, match=r"even steps|several bin widths"):
        load_shots({"record": VALUES, "times": times}, dt="times", preparation="+z")


def test_netcdf_without_its_marker_keeps_its_channels_packing_and_groups(data, path):
    source = as_dataset(data).drop_vars("length").assign(record=lambda d: d.record.copy(data=data.padded(np.nan).T))
    source = source.isel(quadrature=[1, 0])
    source.record.encoding = {"dtype": "int16", "scale_factor": 0.125, "add_offset": 2.0, "_FillValue": -32768}
    source.to_netcdf(path, engine="h5netcdf", invalid_netcdf=True, group="run")
    with h5py.File(path) as file:
        assert "_NCProperties" not in file.attrs
    assert_holds(load_shots(path), data)


def test_hdf5_labels_and_scales_name_the_dimensions(path):
    with h5py.File(path, "w") as file:
        file["record"], file["clock"] = VALUES.T, SECONDS[0]
        file["clock"].attrs["units"] = "s"
        file["clock"].make_scale()
        file["record"].dims[0].attach_scale(file["clock"])
        file["record"].dims[1].label = "shot"
    shots = load_shots(path, preparation="+z")
    np.testing.assert_array_equal(shots.record[..., 0], VALUES)
    assert shots.dt == 0.04
