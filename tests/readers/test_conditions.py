"""Each shot keeps its condition, wherever that was written."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from qtml.cli.main import main
from qtml.datamodules.modules import ExperimentalDataModule
from qtml.errors import QtmlError
from qtml.readers.load import load_shots, save_shots
from qtml.shots.blocks import with_blocks
from qtml.shots.file import read_shots
from qtml.shots.joining import concatenate

RECORD = np.random.default_rng(0).standard_normal((6, 20)).astype(np.float32)
PLAIN = {"record": RECORD, "dt": 0.04, "preparation": "+z"}
POWER = [10, 0.1, 2, 10, 2, 0.1]


def test_numbers_go_in_numeric_order_and_names_as_they_appear():
    shots = load_shots(PLAIN | {"condition": np.float32(POWER)})
    assert (shots.conditions, shots.condition.tolist()) == (("0.1", "2", "10"), POWER)
    assert shots.summary()["conditions"] == "0.1, 2, 10"
    named = load_shots(PLAIN | {"condition": ["on", "on", "2.0", "off", "2", "on"]})
    assert (named.conditions, named.condition[2:4].tolist()) == (("on", "2", "off"), ["2", "off"])
    assert load_shots(PLAIN).condition is None


def test_conditions_survive_indexing_joining_rebinning_and_saving(path):
    shots = load_shots(PLAIN | {"power": POWER}, condition="power")
    other = load_shots(PLAIN | {"condition": 5})
    assert replace(shots, overlap=3)[[5, 0]].overlap == 3
    assert concatenate([shots[[5, 0]], other[:1]]).condition.tolist() == [0.1, 10, 5]
    assert load_shots(shots, rebin=2).condition.tolist() == POWER
    save_shots(joined := concatenate([other[:1], shots[:2]]), path)
    read = read_shots(path)
    assert (read.conditions, read.condition.tolist()) == (("0.1", "5", "10"), [5, 10, 0.1])
    assert read.fingerprint() == joined.fingerprint()
    assert len({each.fingerprint() for each in (shots, other, load_shots(PLAIN))}) == 3
    assert load_shots(shots, condition="none").fingerprint() == load_shots(PLAIN).fingerprint()


@pytest.mark.parametrize(("arrays", "version"), [({}, 1), ({"condition": POWER}, 2)])
def test_the_file_is_of_version_2_only_with_conditions(arrays, version, path):
    save_shots(load_shots(PLAIN | arrays), path)
    with h5py.File(path) as file:
        assert (file.attrs["version"], "condition_index" in file) == (version, version == 2)


def test_a_version_2_file_still_loads():
    shots = load_shots(Path(__file__).parents[1] / "shots" / "fixtures" / "version-2.h5")
    assert (shots.condition.tolist(), shots.preparations) == ([10, 2.5, 10, -1], ("steady",))
    assert shots.record.ravel().tolist() == list(range(12))


def test_an_index_outside_the_conditions_is_refused(path):
    save_shots(load_shots(PLAIN | {"condition": POWER}), path)
    with h5py.File(path, "r+") as file:
        file["condition_index"][0] = 3
        del file["condition_index"].attrs["crc32"]
    with pytest.raises(QtmlError, match="`condition_index` does not match the shots"):
        load_shots(path)


def test_a_condition_broadcasts_along_a_sweep():
    swept = PLAIN | {"record": RECORD.reshape(3, 2, 20), "condition": [[3], [1], [2]]}
    assert load_shots(swept).condition.tolist() == [3, 3, 1, 1, 2, 2]


@pytest.mark.parametrize(("name", "keys"), [("power", {"condition": "power"}), ("condition", {})])
def test_a_swept_coordinate_gives_the_conditions(name, keys):
    xarray = pytest.importorskip("xarray")
    swept = xarray.Dataset({"record": (("shot", name, "time"), RECORD.reshape(3, 2, 20))}, {name: [-20, -30]})
    assert load_shots(swept, keys, dt=0.04, preparation="g").condition.tolist() == [-20, -30] * 3


def test_a_table_may_mix_numbers_and_names(path):
    path.write_text("condition,I0,I1,I2\n0.50,1,5,2\nreference,3,1,2\n")
    assert load_shots(path, dt=0.04, preparation="g").conditions == ("0.5", "reference")


@pytest.mark.parametrize(
    ("values", "cause"), [([1, 2], "has the shape"), ([np.nan] * 6, "no value"), ([1j] * 6, "real numbers")]
)
def test_an_unfit_array_is_passed_over_unless_it_was_asked_for(values, cause):
    shots = load_shots(PLAIN | {"condition": values})
    assert shots.condition is None
    assert "Passed over the array `condition`" in shots.provenance["notes"][0]
    with pytest.raises(QtmlError, match=cause):
        load_shots(PLAIN | {"condition": values}, condition="condition")


@pytest.mark.parametrize("kind", ["numbers", "names", "table"])
def test_one_empty_condition_is_refused_or_drops_its_shot_but_never_the_column(kind, path):
    path.write_text("condition;I0;I1\n" + "".join(f"{c};1,5;2,5\n" for c in ("0,5", "2", "", "0,5", "2", "2")))
    values = {"numbers": [0.5, 2, np.nan, 0.5, 2, 2], "names": ["0.5", "2", "", "0.5", "2", "2"]}
    source, keys = path if kind == "table" else PLAIN | {"condition": values[kind]}, {"dt": 0.04, "preparation": "g"}
    with pytest.raises(QtmlError, match=r"shot 2 has no value in `condition`.*--nonfinite drop.*--condition none"):
        load_shots(source, keys)
    shots = load_shots(source, keys, nonfinite="drop")
    assert (shots.condition.tolist(), shots.conditions) == ([0.5, 2, 0.5, 2, 2], ("0.5", "2"))
    assert len(load_shots(source, keys, condition="none")) == 6


def test_conditions_that_only_some_sources_have_are_passed_over():
    shots = load_shots([PLAIN | {"condition": 1}, PLAIN])
    assert (len(shots), shots.condition, shots.conditions) == (12, None, ())
    assert "Only some" in shots.provenance["notes"][0]


@pytest.mark.parametrize(
    ("given", "expected"), [("file", ["weak", "0.5"]), ("-3,-6", [-3, -6]), ("[2, a]", ["2", "a"])]
)
def test_each_file_may_be_one_condition(given, expected, tmp_path):
    raw, own, out = (str(tmp_path / name) for name in ("weak.npz", "0.5.h5", "all.h5"))
    np.savez(raw, **PLAIN)
    save_shots(load_shots(PLAIN)[:2], own)
    main(["import", raw, own, "--condition", given, "--out", out])
    assert load_shots(out).condition.tolist() == [expected[0]] * 6 + [expected[1]] * 2
    assert load_shots([own, out], condition=[7, 8]).condition.tolist() == [7] * 2 + [8] * 8


@pytest.mark.parametrize(
    ("condition", "cause"), [([1, 2, 3], "3 value.*2 sources"), ("file", "no file's name"), ("power", "own form")]
)
def test_conditions_that_do_not_fit_the_sources_are_refused(condition, cause):
    with pytest.raises(QtmlError, match=cause):
        load_shots([load_shots(PLAIN)] * 2, condition=condition)


def test_blocks_follow_the_order_of_acquisition(path):
    save_shots(load_shots(PLAIN), path)
    assert ExperimentalDataModule(str(path), blocks=3).load_shots().condition.tolist() == [1, 1, 2, 2, 3, 3]
    for arrays, count, cause in (({"condition": 1}, 2, "already"), ({}, 0, "at least 1"), ({}, 7, "too few")):
        with pytest.raises(QtmlError, match=cause):
            with_blocks(load_shots(PLAIN | arrays), count)


def test_records_fewer_than_the_blocks_are_cut_where_blocks_end():
    shots = load_shots(np.arange(3000.0).reshape(2, 1500), dt=0.04, preparation="g")
    cut = with_blocks(shots, 3)
    assert (cut.length.tolist(), cut.condition.tolist()) == ([1000, 500, 500, 1000], [1, 2, 2, 3])
    assert cut.record[:, 0, 0].tolist() == [0, 1000, 1500, 2000]
    assert cut.preparations == ("steady",)
    assert cut.samples is shots.samples
