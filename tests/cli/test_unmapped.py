"""What the commands say of a file that needs a mapping, and how lists are given on the command line."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from qtml.cli.main import main
from qtml.readers.load import load_shots

RECORD = np.random.default_rng(0).normal(size=(3, 20, 2)).astype(np.float32)


def test_inspect_shows_the_whole_tree_and_a_mapping_that_works(tmp_path, capsys):
    with h5py.File(tmp_path / "lab.h5", "w") as file:
        file.update({f"instruments/setting {i}": i for i in range(150)})
        file.update({"run/adc #1": RECORD[..., 0], "run/adc #2": RECORD[..., 1], "run/bin_width": 0.04})
        file.update({"run/prep": [b"g", b"g", b"e"], "elsewhere": h5py.ExternalLink("other.h5", "/")})
    with pytest.raises(SystemExit) as stopped:
        main(["inspect", str(tmp_path / "lab.h5")])
    printed, message = capsys.readouterr()
    assert stopped.value.code == 1 and "there is no array `record`" in message and "and 55 more" in message
    lines = [line.split("  ")[0] for line in printed.splitlines()]
    assert {f"instruments/setting {i}" for i in range(150)} <= set(lines)
    assert "(3, 20)  float32" in printed and "points to another file" in printed
    (tmp_path / "mapping.yaml").write_text(printed[printed.index("# A mapping") :], encoding="utf-8")
    shots = load_shots(tmp_path / "lab.h5", tmp_path / "mapping.yaml")
    np.testing.assert_array_equal(shots.record, RECORD)
    assert shots.preparation.tolist() == ["+z", "+z", "-z"] and shots.dt == 0.04


def test_lists_are_written_with_commas_and_may_begin_with_a_minus(cli):
    np.savez("a.npz", record=RECORD, dt=0.04)
    cli("import a.npz --out a.h5 --preparation g,g,e --axis -x,y,z --outcome -1,1,-1 --length 20,3,0")
    shots = load_shots("a.h5")
    assert (shots.preparation.tolist(), shots.axis.tolist()) == (["+z", "+z", "-z"], ["x", "y", "z"])
    assert (shots.outcome.tolist(), shots.length.tolist()) == ([1, 1, -1], [20, 3, 0])
    Path("b.npz").write_bytes(Path("a.npz").read_bytes())
    assert "several parts" in cli("import a.npz b.npz --out b.h5 --preparation g,g,e", fails=True)
    assert "3 shots, but `preparation`" in cli("inspect a.npz --preparation -z,g", fails=True)


@pytest.mark.parametrize(
    ("table", "place"),
    [
        ("Run 7\n\npreparation,I0 (mV),I1 (mV),I2 (mV)\ng,1,2,3\ne,4,x,6\n", "line 5, in the column `I1 (mV)`"),
        ("preparation,g,e\nI0,1,4\nI1,2,x\nI2,3,6\n", "column 3, in the row `I1`"),
        (
            "shot,I,preparation,axis,Outcome\n0,1,g,z,1\n0,2,g,z,\n1,3,g,z,\n1,4,g,z,x\n",
            "line 5, in the column `Outcome`",
        ),
    ],
)
def test_a_bad_cell_is_found_by_its_line_and_its_full_name(cli, table, place):
    Path("a.csv").write_text(table)
    assert f"`x` in {place}" in cli("import a.csv --out a.h5 --dt 0.04", fails=True)
