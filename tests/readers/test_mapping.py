"""A mapping comes from YAML, a dict, keywords or a config, and a mistake in it is never ignored."""

from dataclasses import fields
from pathlib import Path

import pytest
from jsonargparse import ArgumentParser

from qtml.errors import QtmlError
from qtml.readers.mapping import ShotMapping, as_mapping
from qtml.shipped import CONFIGS

MANUAL = Path(__file__).parents[2] / "docs" / "your-data.md"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_keywords_take_precedence_over_a_file(encoding, path):
    path.write_text("dt: 4e-8\r\ntime-unit: µs\r\nskip: 2\r\naxis: y\r\n", encoding)
    assert as_mapping(path, skip=0, rebin=2) == ShotMapping(dt=4e-8, time_unit="µs", rebin=2, axis="y")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("ground_lable: 0", "Did you mean `ground_label`"),
        ("rebin: 2\nrebin: 4", "`rebin` is given twice"),
        ("rebin: 2.5", "`rebin`.*whole number"),
        ("rebin: 0", "from 1"),
        ("interleaved: perhaps", "true or false"),
        ("align: centre", "left or right"),
        ("threshold: 0.5", "--ground-side"),
        ("threshold: [2, 1]\nground_side: below", "low ≤ high"),
        ("herald: check", "--herald-range"),
        ("ground_label: 0\noutcome_labels: {0: e}", "Give one"),
        ("length: [[1], [2, 3]]", "`length`"),
        ("- skip", "key: value"),
        ("record: [I", "not valid YAML"),
        ("record: !!python/name:os.getcwd", "not valid YAML"),
        ("record: &a [I]\naxis: *a", "aliases"),
    ],
)
def test_a_faulty_mapping_is_refused(content, message, path):
    path.write_text(content)
    with pytest.raises(QtmlError, match=message):
        as_mapping(path)


def test_a_config_can_set_the_keys():
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--mapping", type=ShotMapping | None)
    flags = ["--mapping.record=[I, Q]", "--mapping.dt=4e-8", "--mapping.outcome_labels={0: ground, 1: -1}"]
    given = parser.parse_args(flags).mapping.as_dict()
    assert as_mapping(given) == ShotMapping(record=["I", "Q"], dt=4e-8, outcome_labels={0: "ground", 1: -1})


def test_the_manual_lists_every_key():
    manual = MANUAL.read_text(encoding="utf-8")
    assert [key.name for key in fields(ShotMapping) if f"`{key.name}`" not in manual] == []


def test_the_manual_links_every_shipped_mapping_and_shows_one_as_it_is():
    manual, names = MANUAL.read_text(encoding="utf-8"), [file.name for file in (CONFIGS / "mappings").iterdir()]
    assert len(names) == 3 and all(f"(../configs/mappings/{name})" in manual for name in names)
    assert (CONFIGS / "mappings" / "quantum_machines.yaml").read_text(encoding="utf-8") in manual
