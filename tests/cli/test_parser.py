"""What the commands ask of jsonargparse."""

import re
from pathlib import Path

import pytest
import yaml

from qtml.cli.main import main

WATCH = "init_args: {monitor: train/loss}"


def test_no_private_name_of_jsonargparse_is_used_and_one_method_is_patched(root):
    source = "\n".join(path.read_text(encoding="utf-8") for path in (root / "qtml").rglob("*.py"))
    assert not re.findall(r"jsonargparse\S*(?:\.| import (?:\w+, )*)_\w+", source)
    assert re.findall(r"patch\.object\((\w+, \S+),", source) == ['ConfigPath, "read_text"']


@pytest.mark.parametrize(
    "options",
    [
        ["--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.monitor=train/loss"],
        ["--trainer.callbacks", f"[{{class_path: EarlyStopping, {WATCH}}}]"],
        ["--config", "config.yaml"],
        ["--trainer", "trainer.yaml"],
        ["--config", "names.yaml", "--trainer.callbacks.monitor", "train/loss"],
    ],
)
def test_a_bare_early_stopping_is_lightnings_wherever_it_stands(options, cli, capsys):
    Path("trainer.yaml").write_text(f"callbacks:\n- class_path: EarlyStopping\n  {WATCH}\n")
    Path("config.yaml").write_text(f"trainer:\n  callbacks:\n    class_path: EarlyStopping\n    {WATCH}\n")
    Path("names.yaml").write_text("trainer:\n  callbacks: [EarlyStopping]\n")
    with pytest.raises(SystemExit):
        main(["fit", *options, "--trainer.default_root_dir", "EarlyStopping", "--print_config"])
    trainer = yaml.safe_load(capsys.readouterr().out)["trainer"]
    (callback,) = trainer["callbacks"] if isinstance(trainer["callbacks"], list) else [trainer["callbacks"]]
    assert callback["class_path"] == "lightning.pytorch.callbacks.EarlyStopping"
    assert (callback["init_args"]["monitor"], trainer["default_root_dir"]) == ("train/loss", "EarlyStopping")
