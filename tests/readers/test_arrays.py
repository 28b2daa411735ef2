"""Ordinary arrays are read without options; ambiguous ones get a message that names the option."""

import numpy as np
import pytest

from qtml.errors import QtmlError
from qtml.readers import assemble
from qtml.readers.load import load_shots
from tests.readers.layouts import assert_holds

ORDINARY = {
    "bytes": lambda d: {"preparation": d.preparation.astype("S"), "axis": d.axis.astype("S")},
    "upper case": lambda d: {"preparation": np.char.upper(d.preparation), "axis": np.char.upper(d.axis)},
    "lists": lambda d: {name: getattr(d, name).tolist() for name in ("record", "preparation", "outcome", "length")},
    "objects": lambda d: {"preparation": d.preparation.astype(object), "outcome": d.outcome.astype(object)},
    "typographic minus": lambda d: {"preparation": [label.replace("-", "−") for label in d.preparation]},
    "floats": lambda d: {"outcome": d.outcome.astype("f4"), "length": d.length.astype(float), "dt": np.float32(d.dt)},
    "words": lambda d: {"outcome": np.where(d.outcome == 1, "g", "E")},
    "matrices": lambda d: {
        "dt": [[d.dt]],
        "outcome": d.outcome[:, None],
        "axis": d.axis[None],
        "length": d.length[None],
    },
    "dt for each shot": lambda d: {"dt": np.full(len(d.length), d.dt)},
    "float16": lambda d: {"record": d.record.astype("f2")},
    "big-endian": lambda d: {"record": d.record.astype(">f8"), "length": d.length.astype(">u2")},
    "complex": lambda d: {"record": (d.record @ [1, 1j]).astype(">c8")},
    "I and Q": lambda d: {"record": None, "I": d.record[..., 0], "Q": d.record[..., 1]},
    "NaN padding": lambda d: {"record": d.padded(np.nan)},
    "huge padding": lambda d: {"record": d.padded(1e300)},
    "NaN padding alone": lambda d: {"record": d.padded(np.nan), "length": None},
    "masked": lambda d: {"record": np.ma.masked_equal(d.padded(999), 999), "length": None},
    "ragged": lambda d: {"record": [r[:n] for r, n in zip(d.record, d.length, strict=True)], "length": None},
    "plurals": lambda d: {"length": None, "Lengths": d.length, "outcome": None, "outcomes": d.outcome},
    "other arrays": lambda d: {"fridge": {"T": 0.01}, "time": np.arange(3)},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_arrays_need_no_options(form, data):
    assert_holds(load_shots(data.arrays(**ORDINARY[form](data))), data)


@pytest.mark.parametrize("dtype", ["i1", "u2"])
def test_digitiser_counts_stay_unscaled_and_do_not_overflow_when_summed(dtype):
    top = np.iinfo(dtype).max
    arrays = {"record": np.full((2, 4), top, dtype), "dt": 0.01, "preparation": "g"}
    assert load_shots(arrays).record.tolist() == [[[top]] * 4] * 2
    shots = load_shots(arrays, rebin=3)
    assert (shots.record.tolist(), shots.dt, shots.has_readout) == ([[[3 * top]]] * 2, 0.03, False)


def test_none_stands_for_an_array_that_is_left_out(data):
    shots = load_shots(vars(data) | {"length": None, "axis": None, "outcome": None})
    assert (shots.has_readout, set(shots.length)) == (False, {12})


def test_shots_do_not_share_memory_with_their_source(data):
    record = data.record.astype("f4")
    assert not np.shares_memory(load_shots(data.arrays(record=record, length=None)).samples, record)


def test_the_public_arrays_of_shots_load_again_with_shots_that_have_no_readout(data):
    data.axis[::5], data.outcome[::5] = "", 0
    shots = load_shots(data.arrays())
    assert_holds(load_shots({name: getattr(shots, name) for name in vars(data)}), data)


TOLD = {
    "seconds": lambda d: ({"dt": 4e-8}, {"time_unit": "s"}, "--time-unit s"),
    "nanoseconds": lambda d: ({"dt": 40}, {"time_unit": "ns"}, "--time-unit ns"),
    "0 is ground": lambda d: ({"outcome": (1 - d.outcome) // 2}, {"ground_label": 0}, "--ground-label 0 or 1"),
    "1 is ground": lambda d: ({"outcome": d.outcome == 1}, {"ground_label": 1}, "--data.mapping.ground_label"),
    "1 and 2": lambda d: ({"outcome": (3 - d.outcome) // 2}, {"outcome_labels": {1: "g", 2: -1}}, "--outcome-labels"),
    "analogue": lambda d: ({"outcome": d.outcome * 0.3}, {"threshold": 0, "ground_side": "above"}, "--threshold"),
    "channels first": lambda d: ({"record": d.record.T}, {"order": "channels,bins,shots"}, "--order"),
    "channels second": lambda d: ({"record": d.record.mT}, {"order": ["shot", "channel", "time"]}, "--order"),
    "other name": lambda d: ({"record": None, "trace": d.record}, {"record": "trace"}, "trace.*--record"),
    "no dt": lambda d: ({"dt": None}, {"dt": "4e-2"}, "--dt"),
    "no axis": lambda d: ({"axis": None, "basis": d.axis}, {"axis": "basis"}, "--axis"),
    "zero padding": lambda d: ({"record": d.padded(0), "length": None}, {"length": d.length}, "--length"),
    "padding of -1": lambda d: ({"record": d.padded(-1), "length": None}, {"length": d.length}, "padded with -1"),
    "numbered axes": lambda d: (
        {"axis": np.searchsorted(["x", "y", "z"], d.axis)},
        {"axis_labels": {"0": "x", 1: "Y", 2.0: "+z"}},
        "--axis-labels",
    ),
}


@pytest.mark.parametrize("form", TOLD)
def test_an_ambiguity_names_the_option_that_settles_it(form, data):
    changes, options, message = TOLD[form](data)
    with pytest.raises(QtmlError, match=message):
        load_shots(data.arrays(**changes))
    assert_holds(load_shots(data.arrays(**changes), **options), data)


REFUSED = {
    "shape": (lambda d: {"outcome": d.outcome[1:]}, r"108 shots, but `outcome` has the shape \(107,\)"),
    "one outcome": (lambda d: {"outcome": 1}, "`outcome` has the shape"),
    "label": (lambda d: {"preparation": [*d.preparation[1:], "\x1b[2J"]}, r"`\\x1b\[2J` is unknown"),
    "numbered preparations": (lambda d: {"preparation": d.length > 0}, "--preparation-labels"),
    "long": (lambda d: {"length": d.length + 1}, "`length` is 13 for shot 4"),
    "negative": (lambda d: {"length": d.length - 1}, "`length` is -1 for shot 0"),
    "durations": (lambda d: {"length": d.length * d.dt}, "whole number"),
    "dt": (lambda d: {"dt": 0}, "positive"),
    "several dt": (lambda d: {"dt": [0.04, 0.08]}, "several bin widths"),
    "text": (lambda d: {"record": d.record.astype(str)}, "not numbers"),
    "channels": (lambda d: {"record": np.ones((108, 12, 17))}, "17 channels, above the limit of 16"),
    "no axis": (lambda d: {"axis": np.char.replace(d.axis, "x", "")}, "but no axis"),
    "empty": (lambda d: vars(d[:0]), "no shots"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_wrong_arrays_are_refused(form, data):
    changes, message = REFUSED[form]
    with pytest.raises(QtmlError, match=message):
        load_shots(data.arrays(**changes(data)))


def test_nan_inside_a_record_names_the_shot_or_is_dropped_and_counted(data, monkeypatch):
    monkeypatch.setattr(assemble, "CHUNK_VALUES", 600)
    data.record[[26, 59], [0, 11], 1] = np.nan, np.inf
    with pytest.raises(QtmlError, match=r"shot 26 .*--nonfinite drop"):
        load_shots(data.arrays(), nonfinite="error")
    with pytest.raises(QtmlError, match=r"shot 59 .*--nonfinite drop"):  # Infinity is no missing sample.
        load_shots(data.arrays())
    shots = load_shots(data.arrays(), nonfinite="drop")
    assert_holds(shots, data[~np.isin(np.arange(108), [26, 59])])
    assert shots.provenance["dropped"] == {"nonfinite": 2}


def test_dropping_every_shot_is_an_error(data):
    with pytest.raises(QtmlError, match=r"every shot was dropped \(108 for herald\)"):
        load_shots(data.arrays(), herald=np.ones(108), herald_range=[0, 0])


def test_a_negative_axis_and_a_ground_of_minus_one_each_invert_the_outcome(data):
    assert_holds(load_shots(data.arrays(axis=np.char.add("-", data.axis), outcome=-data.outcome)), data)
    assert_holds(load_shots(data.arrays(outcome=-data.outcome), ground_label=-1), data)


@pytest.mark.parametrize("stated", [True, False])
def test_right_aligned_records_are_moved_left(data, stated):
    record = np.array([np.roll(shot, 12 - n, 0) for shot, n in zip(data.padded(np.nan), data.length, strict=True)])
    assert_holds(load_shots(data.arrays(record=record, length=data.length if stated else None), align="right"), data)


def test_right_aligned_records_padded_with_zeros_are_not_read_from_the_left(data):
    record = np.array([np.roll(shot, 12 - n, 0) for shot, n in zip(data.padded(0), data.length, strict=True)])
    for length in (data.length, None):
        with pytest.raises(QtmlError, match="--align right"):
            load_shots(data.arrays(record=record, length=length))
    assert_holds(load_shots(data.arrays(record=record), align="right"), data)


def test_a_coarse_digitiser_is_not_taken_for_padding_but_blank_shots_are_reported(caplog):
    record = np.random.default_rng(0).normal(0, 0.4, (500, 100)).round().astype("i1")
    assert load_shots({"record": record, "dt": 0.04, "preparation": "g"}).provenance["notes"] == []
    record[400:] = 0
    load_shots({"record": record, "dt": 0.04, "preparation": "g"})
    assert "zero throughout" in caplog.text


def test_skipped_samples_may_hold_anything(data):
    record = np.concatenate([np.full((108, 3, 2), np.nan), data.record], axis=1)
    assert_holds(load_shots(data.arrays(record=record, length=data.length + 3), skip=3), data)


def test_rebinning_never_silently_parts_a_record_from_its_readout(data):
    with pytest.raises(QtmlError, match="--remainder"):
        load_shots(data.arrays(), rebin=2)
    assert load_shots(data.arrays(), rebin=2, remainder="drop").provenance["dropped"] == {"remainder": 36}
    own = load_shots(data.arrays())
    data.record, data.length, data.dt = data.record[:, ::2] + data.record[:, 1::2], data.length // 2, 0.08
    assert_holds(load_shots(own, rebin=2, remainder="trim"), data)


def test_options_that_cannot_apply_to_finished_shots_are_not_ignored(data):
    with pytest.raises(QtmlError, match="`ground_label` does not apply"):
        load_shots(load_shots(data.arrays()), ground_label=0)


def test_values_for_each_shot_are_not_reused_for_a_second_source(data):
    with pytest.raises(QtmlError, match="several parts"):
        load_shots([data.arrays(), data.arrays()], outcome=data.outcome)


def test_custom_labels_are_kept_as_they_are_and_shared_between_sources():
    record = np.random.default_rng(0).normal(size=(2, 20, 16))
    first = {"record": record, "dt": 0.1, "preparation": ["10", "01"], "axis": ["ZZ", "XZ"], "outcome": [2, -3]}
    second = first | {"preparation": ["00", "10"], "axis": ["-x", ""], "outcome": [4, 0]}
    for sources in ([first, second], [load_shots(first, custom_labels=True), second]):
        shots = load_shots(sources, custom_labels=True)
        assert (shots.preparations, shots.axes, shots.channels) == (("00", "01", "10"), ("-x", "XZ", "ZZ"), 16)
        assert shots.preparation.tolist() == ["10", "01", "00", "10"]
        assert (shots.axis.tolist(), shots.outcome.tolist()) == (["ZZ", "XZ", "-x", ""], [2, -3, 4, 0])
    with pytest.raises(QtmlError, match="outcome"):
        load_shots(first | {"outcome": [1, 300]}, custom_labels=True)
