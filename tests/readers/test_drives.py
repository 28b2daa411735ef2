"""Each shot keeps the drive that it was given, bin by bin."""

import numpy as np
import pytest
from scipy.io import savemat

from qtml.errors import QtmlError
from qtml.readers import assemble
from qtml.readers.load import load_shots, read_chunks, save_shots
from qtml.shots import drive_table
from qtml.shots.file import write_shots
from tests.readers import layouts
from tests.readers.layouts import assert_holds, write_arrays, write_rows

SHOTS, BINS = 108, 12
TABLE = np.random.default_rng(1).integers(8, 80, (4, BINS, 2)) / 8
INDEX = np.random.default_rng(2).integers(0, 4, SHOTS)
DRIVE, AMPLITUDE = TABLE[INDEX], TABLE[INDEX, 0, 0]
CONSTANT = AMPLITUDE[:, None, None].repeat(BINS, 1)


def assert_drives(shots, expected):
    assert len(shots) == len(expected) and shots.waveforms.flags.writeable and np.isfinite(shots.waveforms).all()
    assert (shots.waveforms.dtype, shots.waveform.dtype) == (np.float32, np.int32)
    found = [shots.waveforms[w, :n].tolist() for w, n in zip(shots.waveform, shots.length, strict=True)]
    assert found == [drive[:n].tolist() for drive, n in zip(expected, shots.length, strict=True)]


def padded(data, value=np.nan):
    return np.where((np.arange(BINS) < data.length[:, None])[..., None], DRIVE, value)


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"drive": AMPLITUDE}, CONSTANT),
        ({"Drives": DRIVE[..., 0]}, DRIVE[..., :1]),
        ({"drive": DRIVE}, DRIVE),
        ({"drive": TABLE[:1, :, 0]}, TABLE[0 * INDEX, :, :1]),
        ({"drive": TABLE[:1]}, TABLE[0 * INDEX]),
        ({"drive": TABLE[..., 0], "drive_index": INDEX}, DRIVE[..., :1]),
        ({"drive": TABLE, "drive_index": INDEX.astype(float)}, DRIVE),
    ],
)
def test_every_shape_gives_each_shot_its_drive(arrays, expected, data, path):
    assert_drives(load_shots(data.arrays(**arrays)), expected)
    for write in (write_arrays, lambda path, arrays: savemat(path, arrays, appendmat=False)):
        write(path, data.arrays(**arrays))
        assert_drives(load_shots(path), expected)


def test_the_mapping_names_gives_or_ignores_the_drive(data):
    arrays = data.arrays(awg=TABLE, step=INDEX, drive=5.2e9)
    shots = load_shots(arrays, drive="awg", drive_index="step")
    assert_drives(shots, DRIVE)
    assert shots.summary()["sampled drives"] == "4 waveforms, 2 controls"
    assert_drives(load_shots(arrays, drive=AMPLITUDE), CONSTANT)
    assert "sampled drives" not in load_shots(arrays, drive="none").summary()


def test_the_axes_may_lie_like_the_records_or_be_named(data):
    assert_drives(load_shots(data.arrays(record=data.record.T, drive=DRIVE.T), order="channels,bins,shots"), DRIVE)
    pytest.importorskip("xarray")
    dataset = layouts.as_dataset(data[:BINS])
    assert_drives(
        load_shots(dataset.assign(drive=(("time", "port", "repetition"), DRIVE[:BINS].transpose(1, 2, 0)))),
        DRIVE[:BINS],
    )
    assert_drives(load_shots(dataset.assign(drive=("repetition", AMPLITUDE[:BINS]))), CONSTANT[:BINS])
    assert_drives(load_shots(dataset.assign(drive=("time", TABLE[0, :, 0]))), TABLE[[0] * BINS, :, :1])


@pytest.mark.parametrize("values", [100, 2_000_000])
def test_shots_of_any_length_share_a_waveform_whose_tail_is_its_last_used_value(values, data, path, monkeypatch):
    monkeypatch.setattr(assemble, "CHUNK_VALUES", values)
    data.length = np.minimum(np.arange(SHOTS) // 8, np.where(INDEX == 0, 5, BINS))
    arrays = data.arrays(drive=padded(data, 1e300))
    write_shots(path, read_chunks(arrays))
    expected = TABLE.copy()
    expected[0, 5:] = TABLE[0, 4]
    for shots in (load_shots(arrays), load_shots(path)):
        assert_drives(shots, DRIVE)
        assert sorted(shots.waveforms.tolist()) == sorted(expected.tolist())


def test_waveforms_that_begin_alike_stay_apart(data, monkeypatch):
    monkeypatch.setattr(assemble, "CHUNK_VALUES", 200)
    rng = np.random.default_rng(3)
    data.length, drive = rng.integers(0, BINS + 1, SHOTS), rng.random((SHOTS, BINS, 1)) < 0.15
    assert_drives(load_shots(data.arrays(drive=drive)), drive)


def test_right_aligned_drives_move_with_their_records(data):
    record, drive = (
        np.stack([np.roll(row, -n, 0) for row, n in zip(array, data.length, strict=True)])
        for array in (data.record, padded(data))
    )
    shots = load_shots(data.arrays(record=record, drive=drive), align="right")
    assert_holds(shots, data)
    assert_drives(shots, DRIVE)


def test_skip_and_rebin_take_the_mean_of_raw_drives_and_of_those_in_qtmls_own_file(data, path):
    data.length = np.resize([0, 3, 12, 11, 7], SHOTS)
    save_shots(load_shots(data.arrays(drive=DRIVE)), path)
    expected = ((DRIVE[:, 1:11:2] + DRIVE[:, 2:12:2]) / 2)[data.length != 12]
    drive = padded(data)
    drive[:, 0] = np.nan
    for source in (data.arrays(drive=drive), data.arrays(drive=TABLE, drive_index=INDEX), path):
        assert_drives(load_shots(source, skip=1, rebin=2, remainder="drop"), expected)
    assert load_shots(path, skip=20).longest == 0


def test_dropped_shots_take_their_drives_with_them(data):
    drive, herald = DRIVE.copy(), np.arange(SHOTS) % 5 == 0
    drive[herald], drive[4, 11, 1] = 99, np.inf
    arrays, options = data.arrays(drive=drive, check=herald * 1), {"herald": "check", "herald_range": [0, 0]}
    with pytest.raises(QtmlError, match=r"shot 4 has NaN.*its drive.*--nonfinite drop"):
        load_shots(arrays, **options)
    shots = load_shots(arrays, nonfinite="drop", **options)
    assert_drives(shots, DRIVE[~herald & (np.arange(SHOTS) != 4)])
    assert len(shots.waveforms) == 4


def test_several_sources_join_their_tables_or_are_refused(data, path):
    save_shots(load_shots(data[:50].arrays(drive=TABLE[::-1], drive_index=3 - INDEX[:50])), path)
    shots = load_shots([path, data[50:].arrays(drive=DRIVE[50:])])
    assert_drives(shots, DRIVE)
    assert len(shots.waveforms) == 4
    with pytest.raises(QtmlError, match="Give `drive` for all"):
        load_shots([path, data.arrays()])


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"drive": DRIVE * 1j}, {}, "two controls"),
        ({"drive": 5.2e9}, {}, "--drive none"),
        ({"drive": np.full(SHOTS, "on")}, {}, "not numbers"),
        ({"drive": TABLE[0, :, 0]}, {}, r"\(1, bins\)"),
        ({"drive": DRIVE[:, 1:]}, {}, "108 shots of 12 bins"),
        ({"drive": TABLE}, {}, "--drive-index"),
        ({"drive_index": INDEX}, {}, "no array `drive`"),
        ({"drive": TABLE, "drive_index": INDEX + 1}, {}, "subtract 1"),
        ({"drive": TABLE, "drive_index": INDEX / 2}, {}, "whole number"),
        ({"drive": TABLE[:1]}, {"align": "right"}, "padded like the record"),
        ({"drive": INDEX}, {"length": "drive"}, "--drive none"),
    ],
)
def test_an_unclear_drive_is_refused_with_the_remedy(arrays, options, message, data):
    with pytest.raises(QtmlError, match=message):
        load_shots(data.arrays(**arrays), **options)


def test_as_many_shots_as_bins_make_a_vector_ambiguous(data, path):
    arrays = data[:BINS].arrays(drive=AMPLITUDE[:BINS])
    savemat(path, arrays, appendmat=False)
    for source in (arrays, path):
        with pytest.raises(QtmlError, match="unclear which axis is time"):
            load_shots(source)


def test_an_index_that_may_count_from_1_is_pointed_out(data):
    assert "subtract 1" in load_shots(data.arrays(drive=TABLE, drive_index=INDEX.clip(1))).provenance["notes"][0]


def test_the_limit_counts_distinct_drives_over_all_chunks(data, monkeypatch):
    monkeypatch.setattr(drive_table, "MAX_DRIVE_VALUES", TABLE.size)
    monkeypatch.setattr(assemble, "CHUNK_VALUES", 100)
    assert_drives(load_shots(data.arrays(drive=DRIVE)), DRIVE)
    with pytest.raises(QtmlError, match="limit of 96 values"):
        load_shots(data.arrays(drive=np.arange(SHOTS)))


def test_a_text_table_gives_amplitudes_and_refuses_waveforms(data, path):
    by_shot = [[value, *row] for value, row in zip(["drive", *AMPLITUDE], layouts.shot_rows(data), strict=True)]
    header, *samples = layouts.sample_rows(data)
    by_sample = [[*header, "drive"], *([*row, AMPLITUDE[row[0]]] for row in samples)]
    for rows in (by_shot, zip(*by_shot, strict=True), by_sample):
        write_rows(path, rows)
        assert_drives(load_shots(path), CONSTANT)
    by_shot[0][0], by_sample[-1][-1] = "drive0", 99
    for rows in (by_shot, zip(*by_shot, strict=True), by_sample):
        write_rows(path, rows)
        with pytest.raises(QtmlError, match="only one drive amplitude"):
            load_shots(path)
        assert_holds(load_shots(path, drive="none"), data)
