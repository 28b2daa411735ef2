"""`qtml import` writes what `load_shots` reads, and never harms a source."""

import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

from qtml.cli import import_
from qtml.errors import QtmlError
from qtml.readers.load import load_shots
from qtml.readers.mapping import ShotMapping
from tests.readers.layouts import assert_holds, experiment, write_arrays, write_npz


def parse(*words):
    parser = import_.Parser()
    import_.add_arguments(parser)
    return parser.parse_args(map(str, words))


@pytest.fixture
def source(tmp_path):
    write_npz(tmp_path / "raw.npz", experiment())
    return tmp_path / "raw.npz"


def test_several_files_are_imported_with_flags_over_a_mapping_file(tmp_path, capsys):
    data = experiment()
    data.outcome[[1, 100]] = 2
    for name, part in (("a.h5", data[:50]), ("b.h5", data[50:])):
        write_arrays(tmp_path / name, part.arrays(dt=40, outcome=part.outcome.clip(0)))
    (tmp_path / "lab.yaml").write_text("time_unit: ns\nground_label: 0\n")
    options = ["--mapping", tmp_path / "lab.yaml", "--ground-label", 1]
    import_.run(parse(tmp_path / "a.h5", tmp_path / "b.h5", "--out", tmp_path / "out.h5", *options))
    shots = load_shots(tmp_path / "out.h5")
    assert_holds(shots, data[data.outcome != 2])
    assert shots.provenance["dropped"] == {"leakage": 2}
    assert shots.provenance["mapping"] == {"time_unit": "ns", "ground_label": 1}
    assert "dropped: leakage  2" in capsys.readouterr().out


def test_flags_take_lists_tables_and_values_that_start_with_a_minus():
    flags = "--preparation -z --threshold -2e-4,1e-4 --ground-side below --herald 7 --herald-range -inf,0 --interleaved"
    more = ["--axis-labels", "0=x,1=-y", "--preparation-labels", "{a: +z}", "--record", "[I, Q]", "--dt", "4e-8"]
    assert import_.mapping_from(parse("in", "--out", "out", *flags.split(), *more)) == ShotMapping(
        preparation="-z",
        threshold=[-2e-4, 1e-4],
        ground_side="below",
        herald="7",
        herald_range=[-float("inf"), 0],
        interleaved=True,
        axis_labels={"0": "x", "1": "-y"},
        preparation_labels={"a": "+z"},
        record=["I", "Q"],
        dt=4e-8,
    )


def test_the_output_is_replaced_only_when_told(source, tmp_path):
    out = tmp_path / "out.h5"
    out.write_text("precious")
    with pytest.raises(QtmlError, match="--overwrite"):
        import_.run(parse(source, "--out", out))
    with pytest.raises(QtmlError, match="--remainder"):
        import_.run(parse(source, "--out", out, "--overwrite", "--rebin", 5))
    assert out.read_text() == "precious" and len(list(tmp_path.iterdir())) == 2
    import_.run(parse(source, "--out", out, "--overwrite"))
    assert_holds(load_shots(out), experiment())


def test_a_source_is_never_the_output(source, tmp_path):
    before = source.read_bytes()
    (tmp_path / "alias").symlink_to(source)
    for given, out in (
        (source, source),
        (tmp_path, source),
        (tmp_path / "alias", source),
        (source, tmp_path / "alias"),
    ):
        with pytest.raises(QtmlError, match="one of the sources"):
            import_.run(parse(given, "--out", out, "--overwrite"))
    assert source.read_bytes() == before


def test_a_source_larger_than_the_free_space_is_refused(source, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=5000))
    with pytest.raises(QtmlError, match="Free some space"):
        import_.run(parse(source, "--out", tmp_path / "out.h5"))
    assert list(tmp_path.iterdir()) == [source]


def test_importing_needs_neither_torch_nor_lightning():
    script = "import sys, qtml.cli.import_; print(sorted({'torch', 'lightning'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
