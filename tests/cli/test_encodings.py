"""Settings mean the same however an editor or a shell saved them, and whatever the system's code page is."""

import builtins
import locale
from pathlib import Path

import pytest
import yaml

from qtml.readers.encoding import read_settings
from qtml.readers.mapping import as_mapping

NAME = "Müller/40\u00a0µs.npz"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]


@pytest.fixture
def windows(monkeypatch):
    """Text files open in Windows' Western code page unless an encoding is named."""
    plain_open = builtins.open

    def cp1252_open(file, mode="r", buffering=-1, encoding=None, *more, **options):
        return plain_open(file, mode, buffering, encoding or (None if "b" in mode else "cp1252"), *more, **options)

    monkeypatch.setattr(builtins, "open", cp1252_open)
    monkeypatch.setattr(locale, "getencoding", lambda: "cp1252")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_gives_the_same_text(encoding, windows, tmp_path):
    (tmp_path / "a.yaml").write_bytes(f"record:\u00a0{NAME}\u00a0\r\ntime_unit: µs\r\n".encode(encoding))
    assert as_mapping(tmp_path / "a.yaml").given() == {"record": NAME, "time_unit": "µs"}


def test_a_line_in_a_code_page_does_not_garble_the_lines_in_unicode(tmp_path):
    (tmp_path / "a.yaml").write_bytes("record: µV\n".encode() + "herald: café".encode("cp1252"))
    assert read_settings(tmp_path / "a.yaml") == "record: µV\nherald: café"


def test_text_that_is_not_unicode_is_in_the_code_page_of_the_system(monkeypatch, tmp_path):
    monkeypatch.setattr(locale, "getencoding", lambda: "cp932")
    (tmp_path / "a.yaml").write_bytes("path: 量子.npz".encode("cp932"))
    assert read_settings(tmp_path / "a.yaml") == "path: 量子.npz"


@pytest.mark.parametrize("encoding", ENCODINGS[:3])
def test_configs_and_the_files_that_they_name_keep_their_letters(encoding, cli, windows, capsys):
    from qtml.cli.main import main

    Path("data.yaml").write_text(f"class_path: qtml.ExperimentalDataModule\ninit_args:\n  path: {NAME}\n", encoding)
    Path("mapping.yaml").write_text("record: Spannung_µV\n", encoding)
    Path("config.yaml").write_text("model: qtml.SDELearner\ntrainer:\n  default_root_dir: Läufe\n", encoding)
    with pytest.raises(SystemExit):
        main(
            [
                "fit",
                "--config",
                "config.yaml",
                "--data",
                "data.yaml",
                "--data.mapping",
                "mapping.yaml",
                "--print_config",
            ]
        )
    config = yaml.safe_load(capsys.readouterr().out)
    assert config["trainer"]["default_root_dir"] == "Läufe"
    assert (config["data"]["init_args"]["path"], config["data"]["init_args"]["mapping"]["record"]) == (
        NAME,
        "Spannung_µV",
    )


def test_a_binary_file_is_not_taken_for_a_config(cli):
    Path("shots.npz").write_bytes(b"PK\3\4" + bytes(range(256)))
    assert "shots.npz is not text" in cli("simulate --out a.h5 --config shots.npz", fails=True)
