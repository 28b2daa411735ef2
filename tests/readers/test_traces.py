"""Traces as instruments and libraries store them: with their times, in one flat list, or from an oscilloscope."""

import json
import re

import h5py
import numpy as np
import pytest

from qtml.errors import QtmlError
from qtml.readers.load import load_shots

X, Y = np.random.default_rng(0).standard_normal((2, 1200)).astype(np.float32).round(3)
N = np.arange(1200)
FLAT = {"signal": X, "prep": N // 50 % 2, "time": N % 50 * 4e-8}
PREPARED = {"record": "signal", "preparation": "prep", "preparation_labels": {0: "g", 1: "e"}}


@pytest.fixture
def xr():
    pytest.importorskip("h5netcdf")
    return pytest.importorskip("xarray")


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


def assert_reads(shots, record, dt):
    np.testing.assert_array_equal(shots.record, record)
    assert shots.dt == dt


@pytest.mark.parametrize("columns", [(N / 10, X), (X, N / 10), (N / 10, X, Y)])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_column_that_rises_evenly_is_the_time(columns, axis):
    record = np.stack([X, Y][: len(columns) - 1], 1)[None]
    assert_reads(load_shots(np.stack(columns, axis)), record, 0.1)
    assert_reads(load_shots(np.stack(columns, axis), dt=0.2), record, 0.2)


def test_shots_that_are_stacked_with_their_times_are_refused_with_advice_that_works():
    record = np.stack([N % 50 / 10, X], 1).reshape(24, 50, 2)
    with pytest.raises(QtmlError, match=re.escape("`record[:, :, 1]`")):
        load_shots(record, dt=0.1, preparation="g")
    assert_reads(load_shots(record, dt=0.1, preparation="g", record="record[:, :, 1]"), X.reshape(24, 50, 1), 0.1)


def test_a_flat_export_is_cut_where_its_time_starts_again(xr, pd, path):
    coordinates = {"prep": ("index", FLAT["prep"]), "delay": ("index", FLAT["time"], {"units": "s"})}
    dataset, frame = (
        xr.Dataset({"signal": ("index", X)}, coordinates),
        pd.DataFrame(FLAT).rename(columns={"time": "t_s"}),
    )
    frame.to_csv(path, index=False)
    for source, keys in ((dataset, {}), (frame, {}), (path, {}), (path, {"dt": "t_s"}), (FLAT, {"time_unit": "s"})):
        shots = load_shots(source, PREPARED | keys)
        assert_reads(shots, X.reshape(24, 50, 1), 0.04)
        assert shots.preparation.tolist() == ["+z", "-z"] * 12
    assert load_shots(dataset.isel(index=slice(1110)), PREPARED).length.tolist() == [50] * 22 + [10]
    with pytest.raises(QtmlError, match="no array `preparation`"):
        load_shots(dataset, record="signal", dt=0.04)
    with pytest.raises(QtmlError, match="`shot`"):  # The time runs slowest.
        load_shots(dataset.sortby("delay"), record="signal", dt=0.04)


@pytest.mark.parametrize("first", ["sweep_0", "power", None])
def test_i_and_q_have_no_further_axis_of_channels(first, xr):
    arrays = {"I": X.reshape(2, 12, 50), "Q": Y.reshape(2, 12, 50)}
    for given in (arrays, {"record": arrays["I"] + 1j * arrays["Q"]}):
        source = xr.Dataset({k: ((first, "shot", "time"), v) for k, v in given.items()}) if first else given
        assert_reads(load_shots(source, dt=0.04, preparation="g"), np.stack([X, Y], 1).reshape(24, 50, 2), 0.04)


def test_data_frames_are_read_as_tables_are(pd):
    trace, shots = X[None, :, None], X.reshape(24, 50, 1)
    assert_reads(load_shots(pd.DataFrame({"Time (ns)": 40 * N, "Voltage": X})), trace, 0.04)
    assert_reads(load_shots(pd.Series(X, pd.to_timedelta(40 * N, "ns"), name="V")), trace, 0.04)
    assert_reads(load_shots(pd.Series(X, pd.date_range("2024", periods=1200, freq="ms", tz="UTC"))), trace, 1000)
    assert_reads(load_shots(pd.DataFrame({"I": X, "Q": Y}), dt=0.1), np.stack([X, Y], 1)[None], 0.1)
    assert load_shots(pd.Series([1, None, 0] * 400, dtype="Int64"), dt=0.1).unobserved.tolist() == [400]
    assert load_shots(pd.Series(X).drop([5, 6]), dt=0.1).unobserved.tolist() == [2]
    wide = pd.DataFrame(shots[..., 0])
    long = pd.DataFrame({"shot": N // 50, "t": N % 50 / 10, "I": X, "preparation": pd.Categorical(["g"] * 1200)})
    assert_reads(load_shots(wide, dt=0.1, preparation="g"), shots, 0.1)
    assert_reads(load_shots(wide.T.set_axis(N[:50] / 10), preparation="g"), shots, 0.1)
    assert_reads(load_shots(wide.add_prefix("I").assign(preparation="g", dt=0.1)), shots, 0.1)
    for frame in (long, long.sort_values(["t", "shot"]), long.set_index(["shot", "t"])):
        assert_reads(load_shots(frame), shots, 0.1)


@pytest.mark.parametrize(
    ("header", "time", "keys"),
    [
        ("x-axis,1,2\nsecond,Volt,Volt", "{}E-06", {"record": "1"}),
        ("Model,X\nRecord Length,1200\n\nTIME,CH1,CH2", "{}e-6", {"record": "CH1", "time_unit": "s"}),
        ("Source,CH1,CH2\nSecond,Volt,Volt", "{}e-6", {"record": "ch1"}),
        ("Time,Channel A,Channel B\n(us),(mV),(mV)\n", "{}", {"record": "Channel A"}),
        ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6e-4,1.0e-06", "{}", {"record": "CH1"}),
    ],
)
def test_the_numbers_of_a_scopes_channels_are_not_those_of_bins(header, time, keys, path):
    path.write_text(
        header + "\n" + "".join(f"{time.format(n)},{x:.3f},{y:.3f}\n" for n, x, y in zip(N, X, Y, strict=True))
    )
    assert_reads(load_shots(path, keys), X[None, :, None], 1)
    with pytest.raises(QtmlError, match="--record"):
        load_shots(path, preparation="g")


@pytest.mark.parametrize("header", ["Zeit (ms),Signal (V)", "elapsed_ms,I", "Zeit,U\nms,V", "time [1e-3 s],counts"])
def test_a_first_column_in_a_unit_of_time_is_the_time_whatever_its_name(header, path):
    path.write_text(header + "\n" + "".join(f"{n / 2},{x:.3f}\n" for n, x in enumerate(X)))
    assert_reads(load_shots(path), X[None, :, None], 500)


def test_the_time_may_be_the_last_column(path):
    path.write_text("shot_1,shot_2,time_ns\n1.5,4,0\n2.5,-5,20\n-3,6,40\n")
    assert_reads(load_shots(path, preparation="g"), np.array([[1.5, 2.5, -3], [4, -5, 6]])[..., None], 0.02)
    path.write_text("CH1,remark,Time (ns)\n" + "".join(f"{x:.3f},ok,{20 * n}\n" for n, x in enumerate(X)))
    assert_reads(load_shots(path, record="CH1"), X[None, :, None], 0.02)


def test_a_label_is_one_condition_however_its_accents_are_stored(path):
    spellings = ["Kühl".encode(), "Ku\u0308hl".encode(), "Kühl".encode("cp1252")]
    path.write_bytes(b"condition,I0,I1\n" + b"".join(label + b",1,2\n" for label in spellings))
    assert load_shots(path, dt=0.1, preparation="g").conditions == ("Kühl",)


def test_one_mistyped_condition_in_a_table_does_not_pool_the_shots(path):
    path.write_text("shot,I,condition\n0,1,cold\n0,2,clod\n1,3,warm\n")
    with pytest.raises(QtmlError, match=r"both clod and cold.*--condition none"):
        load_shots(path, dt=0.1, preparation="g")


@pytest.mark.parametrize("value", [1.024, 40])
def test_the_unit_of_a_large_dt_is_asked_for_and_not_guessed(value):
    with pytest.raises(QtmlError, match=f"--time-unit us if it is {value} us; --time-unit ns if it is {value} ns"):
        load_shots(X, dt=value)


@pytest.mark.parametrize(
    ("unit", "factor"),
    {
        "microsec": 1,
        "nanosecs": 1e-3,
        "msec": 1e3,
        "1e-9 s": 1e-3,
        "10^-6 s": 1,
        "0.001 seconds": 1e3,
        "s": 1e6,
    }.items(),
)
def test_a_stated_unit_is_believed_in_any_spelling(unit, factor, xr):
    time = ("time", N[:50] * 0.5, {"units": unit})
    dataset = xr.Dataset({"record": (("shot", "time"), X.reshape(24, 50))}, {"time": time})
    assert load_shots(dataset, preparation="g").dt == 0.5 * factor


@pytest.mark.parametrize(
    "attributes",
    [
        {"missing_value": -999},
        {"valid_range": [-100, 100]},
        {"valid_min": -100},
        {"valid_range": np.int16([-100, 100]), "scale_factor": 0.01, "add_offset": 50.0},
    ],
)
def test_what_cf_marks_as_missing_is_no_sample(attributes, xr, path):
    codes = np.int16([[-100, -999, 100, -999]] * 3)
    dataset = xr.Dataset({"record": (("shot", "time"), codes, attributes)}, attrs={"dt": 0.04})
    dataset.to_netcdf(path, engine="h5netcdf")
    right = np.array([-100, np.nan, 100]) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    for source in (dataset, xr.decode_cf(dataset), path):
        np.testing.assert_allclose(load_shots(source, preparation="g").record[..., 0], [right] * 3)


def test_labbers_appended_logs_are_read_in_their_order(path):
    logs = X.reshape(3, 20, 2, 10)
    with h5py.File(path, "w") as file:
        for group, log in zip(("", "Log_2/", "Log_10/"), logs, strict=True):
            file[f"{group}Traces/T"], file[f"{group}Data/Data"] = log, np.zeros((10, 1, 1))
    keys = {"order": "bins,channels,shots", "dt": 0.04, "preparation": "g"}
    assert_reads(load_shots(path, keys, record="Traces/T"), logs.transpose(0, 3, 1, 2).reshape(30, 20, 2), 0.04)
    assert_reads(load_shots(path, keys, record="Log_2/Traces/T"), logs[1].transpose(2, 0, 1), 0.04)


@pytest.mark.parametrize("content", [{"signal": "A" * 200_000}, {"record": X.tolist()}, X.tolist()])
@pytest.mark.parametrize("indent", [None, 1])
def test_json_is_named_and_in_a_folder_passed_over(content, indent, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(content, indent=indent))
    with pytest.raises(QtmlError, match="it is JSON, which qtml does not read"):
        load_shots(tmp_path / "a.json")
    np.save(tmp_path / "b.npy", X)
    assert len(load_shots(tmp_path, dt=0.1)) == 1


@pytest.mark.parametrize(
    ("code_page", "labels"), [("cp1251", ("Опыт", "Фон")), ("shift_jis", ("量子", "高")), ("gbk", ("低温", "高温"))]
)
def test_labels_in_a_legacy_code_page_are_never_garbled_in_silence(code_page, labels, path, caplog):
    path.write_text(f"condition,I0,I1\n{labels[0]},1,2\n{labels[1]},3,4\n", code_page)
    arrays = {"record": X.reshape(2, 600), "condition": [label.encode(code_page) for label in labels]}
    for source in (path, arrays):
        caplog.clear()
        try:
            load_shots(source, dt=0.1, preparation="g")
            told = caplog.text
        except QtmlError as error:
            told = str(error)
        assert "--encoding" in told
        assert load_shots(source, dt=0.1, preparation="g", encoding=code_page).conditions == labels
