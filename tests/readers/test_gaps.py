"""Missing samples, and gaps in a time axis, are bins that were not observed. Counts and bits are data throughout."""

import h5py
import numpy as np
import pytest

from qtml.analysis.inspection import inspect
from qtml.analysis.inspection_figure import inspection_figure
from qtml.datamodules.modules import ExperimentalDataModule
from qtml.errors import QtmlError
from qtml.readers.load import load_shots, save_shots
from qtml.shots.batch import Batch
from qtml.shots.pieces import in_pieces

WHOLE = np.random.default_rng(0).standard_normal(3000).astype(np.float32).round(3)
BIN = np.arange(3000)
SEEN = ~np.isin(BIN, [7, *range(1500, 1540), 2990])
HOLED = np.where(SEEN, WHOLE, np.nan)


def written(path, header, *columns):
    path.write_text(header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True)))
    return path


def filled(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("record", data=np.nan_to_num(HOLED, nan=-9999), fillvalue=-9999)
    return path


TIMES = (BIN[SEEN] * 0.1).round(1)
FORMS = {
    "NaN": lambda path: (HOLED, {"dt": 0.1}),
    "NaN, told to drop": lambda path: (HOLED, {"dt": 0.1, "nonfinite": "drop"}),
    "masked": lambda path: (np.ma.array(WHOLE, mask=~SEEN), {"dt": 0.1}),
    "a list of masked": lambda path: ({"record": [np.ma.array(WHOLE, mask=~SEEN)]}, {"dt": 0.1}),
    "fill value": lambda path: (filled(path), {"dt": 0.1}),
    "empty cells": lambda path: (written(path, "t,I", (BIN * 0.1).round(1), np.where(SEEN, WHOLE.astype(str), "")), {}),
    "empty rows": lambda path: (written(path, "I", np.where(SEEN, WHOLE.astype(str), '""')), {"dt": 0.1}),
    "missing rows": lambda path: (written(path, "time (us),I", TIMES, WHOLE[SEEN]), {}),
    "missing rows, no header": lambda path: (written(path, "", TIMES, WHOLE[SEEN]), {}),
    "missing numbers": lambda path: (written(path, "sample,I", BIN[SEEN], WHOLE[SEEN]), {"dt": 0.1}),
    "missing rows of a shot": lambda path: (written(path, "shot,t,I", 0 * TIMES, TIMES, WHOLE[SEEN]), {}),
    "a time array": lambda path: ({"record": WHOLE[SEEN], "time": TIMES}, {}),
    "a time array beside dt": lambda path: ({"record": WHOLE[SEEN], "time": TIMES, "dt": 0.1}, {}),
    "a time axis of shots": lambda path: ({"record": WHOLE[None, SEEN], "t_ns": 100 * BIN[SEEN]}, {"dt": "t_ns"}),
    "time and value": lambda path: (np.c_[TIMES, WHOLE[SEEN]], {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_missing_samples_keep_their_places(form, path):
    shots = load_shots(*FORMS[form](path))
    np.testing.assert_array_equal(shots.record, HOLED[None, :, None])
    assert (shots.dt, shots.has_gaps, shots.unobserved.tolist()) == (0.1, True, [42])


def test_a_gap_in_the_time_axis_of_many_shots_is_in_each():
    record, keys = WHOLE[:12].reshape(2, 6), {"dt": "t", "preparation": "g", "length": [6, 3]}
    shots = load_shots({"record": record, "t": np.array([0, 1, 2, 5, 6, 7]) / 10}, keys)
    assert (shots.length.tolist(), shots.unobserved.tolist(), shots.dt) == ([8, 3], [2, 0], 0.1)
    np.testing.assert_array_equal(shots.record[0, 5:, 0], record[0, 3:])


@pytest.mark.parametrize("pause", [500, 3.6e9, 0.25])
def test_a_long_pause_or_one_off_the_grid_begins_another_record(pause, path):
    written(path, "time (us),I", (BIN / 10 + pause * (BIN // 750)).round(2), WHOLE)
    shots = load_shots(path)
    np.testing.assert_array_equal(shots.record[..., 0], WHOLE.reshape(4, 750))
    assert (shots.dt, shots.preparations, shots.has_gaps) == (pytest.approx(0.1), ("steady",), False)
    with pytest.raises(QtmlError, match="whether the qubit was prepared again"):
        load_shots(path, preparation="g")


def test_times_on_no_grid_give_no_bin_width():
    arrays = {"record": WHOLE, "time": np.cumsum(np.random.default_rng(1).uniform(0.05, 0.2, 3000))}
    with pytest.raises(QtmlError, match="does not rise in even steps"):
        load_shots(arrays)
    assert "`time` is uneven" in str(load_shots(arrays, dt=0.1).provenance["notes"])


def test_nan_at_the_end_is_padding_and_at_the_start_of_many_shots_asks_for_align():
    record = np.where(np.arange(30) < np.arange(100)[:, None] % 30 + 1, WHOLE.reshape(100, 30), np.nan)
    assert not load_shots(record, dt=0.1, preparation="g").has_gaps
    for keys in ({}, {"length": np.arange(100) % 30 + 1}):
        with pytest.raises(QtmlError, match="--align right"):
            load_shots(record[:, ::-1], keys, dt=0.1, preparation="g")


def test_a_bin_that_lacks_a_channel_or_a_fine_sample_is_not_observed():
    shots = load_shots(np.c_[HOLED, WHOLE], dt=0.1, rebin=10)
    assert np.argwhere(np.isnan(shots.samples).all(1)).ravel().tolist() == [0, 150, 151, 152, 153, 299]
    assert np.isnan(shots.samples).sum() == 12


def test_gaps_survive_files_slices_and_pieces(cli, tmp_path):
    np.savez("raw.npz", record=np.stack([WHOLE, HOLED]), dt=0.1)
    assert "42 bin(s) in 1 shot(s)" in cli("import raw.npz --out a.h5")
    shots = load_shots("a.h5")
    np.testing.assert_array_equal(shots.record[..., 0], [WHOLE, HOLED])
    assert (shots[0].has_gaps, shots[1].has_gaps) == (False, True)
    assert load_shots(["a.h5", shots]).unobserved.tolist() == [0, 42, 0, 42]
    pieces = in_pieces(shots)
    counted = [np.isnan(shots.samples[i : i + n]).sum() for i, n in zip(pieces.start, pieces.length, strict=True)]
    assert pieces.unobserved.tolist() == counted and sum(counted) >= 42
    for index, version in ((0, 1), (1, 3)):
        save_shots(shots[index], f"{index}.h5")
        with h5py.File(f"{index}.h5") as file:
            assert file.attrs["version"] == version


def test_a_steady_record_is_split_at_its_gaps_for_a_learner(path):
    save_shots(load_shots({"record": np.stack([HOLED, WHOLE]), "condition": [1, 2]}, dt=0.1), path)
    data = ExperimentalDataModule(str(path))
    data.setup()
    assert (data.all.length.tolist(), data.all.condition.tolist()) == ([7, 1492, 1450, 9, 3000], [1, 1, 1, 1, 2])
    np.testing.assert_array_equal(data.all.samples[:, 0], np.r_[WHOLE[SEEN], WHOLE])
    batch = Batch.of(load_shots(path))
    for read in (lambda: batch.record, lambda: batch.records, lambda: batch.padded(5)):
        with pytest.raises(QtmlError, match="without_gaps"):
            read()


def test_damaged_prepared_shots_are_dropped_and_counted_for_a_learner():
    record = HOLED.reshape(30, 100)
    shots = load_shots(record, dt=0.1, preparation="g").without_gaps()
    np.testing.assert_array_equal(shots.samples[:, 0], np.delete(record, [0, 15, 29], 0).ravel())
    assert shots.provenance["dropped"] == {"nonfinite": 3}
    assert shots.fingerprint() == load_shots(record, dt=0.1, preparation="g", nonfinite="drop").fingerprint()
    with pytest.raises(QtmlError, match=r"1 of 1 shots have missing samples.*steady"):
        load_shots(HOLED, dt=0.1, preparation="g").without_gaps()


def test_inspect_counts_the_gaps_and_draws_around_them():
    shots = load_shots(HOLED, dt=0.1, preparation="g")
    assert ["not observed", "42 bin(s) in 1 shot(s)"] in inspect(shots).tables[0][1]
    assert np.isfinite(inspection_figure(shots).axes[0].lines[0].get_ydata()).all()


BRIGHT = np.arange(60) < np.random.default_rng(2).exponential(20, (200, 1))  # Prepared bright, and decaying.
BLINKING = np.r_[np.zeros(100, bool), np.repeat(np.random.default_rng(3).random(100) < 0.5, 20), np.ones(100, bool)]
DISCRETE = {
    "bool": lambda on: on,
    "0 and 1": lambda on: on.astype("u1"),
    "±1": lambda on: 2 * on.astype("i1") - 1,
    "TTL": lambda on: 3.3 * on,
    "no background": lambda on: np.random.default_rng(4).poisson(3 * on),
    "counts": lambda on: np.random.default_rng(4).poisson(0.05 + 12 * on).astype("u2"),
}


@pytest.mark.parametrize("kind", DISCRETE)
@pytest.mark.parametrize("on", [BRIGHT, ~BRIGHT, BLINKING[None]], ids=["decay", "rise", "trace"])
def test_counts_and_bits_are_neither_padded_nor_clipped(kind, on):
    record = DISCRETE[kind](on)
    shots = load_shots(record, dt=0.1, preparation="e")
    np.testing.assert_array_equal(shots.record[..., 0], record.astype(np.float32))
    assert [warning for warning in inspect(shots).warnings if "Missing settings" not in warning] == []


def test_counts_that_begin_dark_may_be_padded_with_minus_one():
    record, length = DISCRETE["no background"](~BRIGHT), 40 + np.arange(200) % 20
    shots = load_shots(np.where(np.arange(60) < length[:, None], record, -1), dt=0.1, preparation="g", length=length)
    assert shots.samples.sum() == sum(shot[:n].sum() for shot, n in zip(record, length, strict=True))


def test_many_counts_are_told_from_the_padded_codes_of_a_digitiser():
    rng = np.random.default_rng(5)
    assert load_shots(rng.poisson(200 * BLINKING), dt=0.1).length.tolist() == [2200]
    with pytest.raises(QtmlError, match="padded with 0"):
        load_shots(rng.normal(128, 11, BRIGHT.shape).astype("u1") * BRIGHT, dt=0.1, preparation="e")


def test_bits_may_be_words_in_a_table(path):
    assert load_shots(written(path, "I", BLINKING), dt=0.1).samples[:, 0].tolist() == BLINKING.tolist()
