import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

import qtml

SMALL = "--data.shots 2400 --data.protocol.max_duration 1.0"


def assert_recovers(run):
    for name, entry in run.results["parameters"].items():
        assert abs(entry["value"] - entry["true"]) < 3.5 * entry["stderr"], name


@pytest.mark.parametrize(
    ("config", "options"),
    [
        ("sde", "--data.shots 6000"),
        ("qutrit", "--data.shots 3000 --data.protocol.max_duration 2.0 --data.device.leakage 0.4"),
        ("two_qubits", "--data.shots 2400 --data.protocol.max_duration 2.0"),
        (
            "cavity",
            "--data.shots 1200 --data.protocol.max_duration 1.0 --data.device.fock_states 2 --data.device.eta 0.8",
        ),
    ],
)
def test_device_model_configs_recover_their_parameters(cli, config, options):
    smaller = ["--model.device_model.fock_states", 2, "--model.device_model.fixed", "[chi,kappa]"] * (
        config == "cavity"
    )
    known = ["--model.device_model.chi", -2.9531, "--model.device_model.kappa", 9.8018] * (config == "cavity")
    known += ["--model.device_model.free", "[]", "--model.extend", "false"] * (config == "cavity")
    printed = cli(f"fit --config configs/{config}.yaml {options}", *smaller, *known)
    run = qtml.Run(f"runs/{config}")
    for name, entry in run.results["parameters"].items():
        assert name in printed
        assert entry.get("fixed") or abs(entry["value"] - entry["true"]) < 3.5 * entry["stderr"], name
    assert json.loads(Path(run.folder, "results.json").read_text(encoding="utf-8"))["trajectory_mse"] < 0.02
    assert "Wrote" in cli("report", run.folder)


def test_the_papers_recipes_run_and_learn(cli):
    for name in ("bbnn", "pinn", "rnn_sde", "sde"):
        faster = "--model.learning_rate 0.02" + " --model.ensemble 3" * (name == "sde")
        cli(f"fit --config configs/paper/{name}.yaml {SMALL} --data.batch_size 100 --trainer.max_epochs 3 {faster}")
        assert qtml.Run(f"runs/paper/{name}").results["cross_entropy"]["val"] < np.log(2) - 0.05


def test_lab_config_finds_the_device_in_an_independent_simulation(cli, outside_data):
    cli("fit --config configs/lab.yaml --data.path", outside_data / "dynamiqs_shots.npz")
    results = qtml.Run("runs/lab").results
    for name, true in {"omega_r": 1.395, "gamma_d": 1.176, "eta": 0.1469}.items():
        assert abs(results["parameters"][name]["value"] - true) < 3 * results["parameters"][name]["stderr"]
    assert "trajectory_mse" not in results


def test_simulate_fit_validate_test_and_predict_agree(cli):
    cli("simulate --out raw.h5 --shots 3000 --protocol.max_duration 2 --device.eta 0.6 --defects.gain 5")
    assert "already exists" in cli("simulate --out raw.h5", fails=True)
    cli("fit --config configs/lab.yaml --data.path raw.h5")
    run, shots = qtml.Run("runs/lab"), qtml.load_shots("raw.h5")
    assert run.results["parameters"]["eta"]["true"] == 0.6
    assert_recovers(run)
    config, scores = run.folder / "config.yaml", run.results["cross_entropy"]
    assert f"{scores['val']:.6g}" in cli("validate --config", config)
    assert f"{scores['test']:.6g}" in cli("test --config configs/lab.yaml --data.path raw.h5 --ckpt_path runs/lab")
    cli("predict --config", config)
    with h5py.File(run.folder / "trajectories.h5") as file:
        np.testing.assert_array_equal(file["trajectories"], run.learner.trajectories(shots))
    assert "already exists" in cli("predict --config", config, fails=True)
    assert "holds the shots" in cli("predict --overwrite --out raw.h5 --config", config, fails=True)
    assert [path.name for path in Path("runs/lab").iterdir()] == ["version_0"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("fit --config configs/sde.yaml --data.device.eta 1.2", "`eta` is 1.2"),
        ("fit --config configs/sde.yaml --model.objektive joint", "Did you mean `objective`"),
        ("fit --config configs/sde.yaml --trainer.max_epochs 3x", "max_epochs"),
        ("fit --config configs/sde.yaml --model.objective best", "outcome"),
        ("fit --config configs/sde.yaml --model nowhere.Mine", "nowhere"),
        ("fit --config configs/sde.yaml --trainer.precision 16-mixed", "precision"),
        ("fit --config configs/sde.yaml --ckpt_path missing.ckpt", "no such file"),
        ("fit --config missing.yaml", "missing.yaml"),
        ("fit --config configs/lab.yaml", "--data.path"),
        ("fit --config configs/lab.yaml --data.path missing.npz", "missing.npz"),
        ("fit", "--config"),
        ("test --config configs/sde.yaml", "not a run folder"),
        ("simulate --out x.h5 --protocol.dt 0", "`dt`"),
        ("fitt", "Did you mean `fit`"),
        (f"fit --config configs/paper/bbnn.yaml {SMALL} --model.learning_rate 1e30 --trainer.max_epochs 2", "diverged"),
        (
            f"fit --config configs/sde.yaml {SMALL} --model.objective outcome --data.protocol.axes []",
            "objective: record",
        ),
    ],
)
def test_bad_input_gets_one_clear_message(cli, line, expected):
    message = cli(line, fails=True)
    assert expected in message.partition("error: ")[2]
    assert message.partition("error: ")[2].count("\n") <= 10
    assert not list(Path().glob("runs/**/results.json"))


def test_a_misspelt_key_in_a_file_is_named(cli):
    Path("typo.yaml").write_text(Path("configs/sde.yaml").read_text(encoding="utf-8").replace("shots:", "shotz:"))
    assert "Did you mean `shots`" in cli("fit --config typo.yaml", fails=True)


def test_a_network_refuses_another_bin_width(cli):
    cli(f"fit --config configs/paper/bbnn.yaml {SMALL} --trainer.max_epochs 1")
    for command in ("test", "predict"):
        message = cli(f"{command} --config runs/paper/bbnn/version_0/config.yaml --data.protocol.dt 0.1", fails=True)
        assert "dt = 0.1 µs" in message
        assert "trained on dt = 0.04" in message


def test_configs_are_written_and_edited_ones_kept(cli, root):
    cli("configs mine")
    assert Path("mine/paper/sde.yaml").read_bytes() == (root / "configs/paper/sde.yaml").read_bytes()
    Path("mine/lab.yaml").write_text("edited")
    assert "lab.yaml would be overwritten" in cli("configs mine", fails=True)
    assert Path("mine/lab.yaml").read_text() == "edited"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_is_read_however_windows_saved_it(cli, encoding):
    text = "# In µs.\nshots: 20\nprotocol:\n  dt: 0.1\n"
    Path("settings.yaml").write_text(text, encoding=encoding, newline="\r\n")
    cli("simulate --config settings.yaml --out shots.h5")
    shots = qtml.load_shots("shots.h5")
    assert (len(shots), shots.dt) == (20, 0.1)


@pytest.mark.parametrize("flag", ["--data.detector.delay null", "--data.detector.delay=null"])
def test_null_takes_back_one_key_of_the_detector(cli, capsys, flag):
    with pytest.raises(SystemExit):
        cli(f"fit --config configs/jumps.yaml --data.path x --data.detector.whitening 2 {flag} --print_config")
    detector = yaml.safe_load(capsys.readouterr().out)["data"]["init_args"]["detector"]
    assert (detector["delay"], detector["whitening"]) == (None, 2)
