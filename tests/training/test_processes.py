"""Real processes: signals, a kill, and two ranks over loopback."""

import shutil
import signal
import socket

import numpy as np
import pytest

import qtml

SMALL = "--data.shots 1501 --data.protocol.max_duration 1.0"
NETWORK = f"fit --config configs/paper/pinn.yaml {SMALL} --trainer.max_epochs 40 --early_stopping.patience 40"
TWO = "--config configs/multi_gpu.yaml --trainer.accelerator cpu --trainer.devices 2"


def wait_for_epoch(process, epoch):
    seen = []
    for line in process.stdout:
        seen.append(line)
        if line.startswith(f"Epoch {epoch}:"):
            return
    pytest.fail("".join(seen))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_stopped_and_killed_runs_resume_to_the_result_of_an_unbroken_one(cli, launch):
    cli(NETWORK, "--trainer.default_root_dir", "whole")
    line, resume = [*NETWORK.split(), "--trainer.default_root_dir", "broken"], []
    for number, epoch, status in ((signal.SIGTERM, 2, 143), (signal.SIGKILL, 15, -9), (signal.SIGINT, 25, 130)):
        process = launch("-m", "qtml", *line, *resume)
        wait_for_epoch(process, epoch)
        process.send_signal(number)
        output = process.communicate(timeout=60)[0]
        assert process.returncode == status
        assert "Traceback" not in output
        assert number == signal.SIGKILL or "--ckpt_path" in output
        resume = ["--ckpt_path", "broken/version_0/checkpoints/last.ckpt"]
    cli(" ".join(line), *resume)
    assert qtml.Run("broken").results == qtml.Run("whole").results


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_one_of_two_ranks_stops_both(cli, launch, tmp_path, number):
    process = launch("-m", "qtml", *f"{NETWORK} {TWO} --trainer.max_epochs 9999 --early_stopping.patience 9999".split())
    wait_for_epoch(process, 2)
    process.send_signal(number)
    output = process.communicate(timeout=60)[0]  # It returns only when the other rank has closed the pipe too.
    assert process.returncode != 0
    assert "Traceback" not in output
    assert qtml.load_learner(tmp_path / "runs/paper/pinn/version_0/checkpoints/last.ckpt").dt == 0.04


SCRIPT = """
import sys
from pathlib import Path
from lightning.pytorch import Trainer, seed_everything
import qtml
from qtml.datamodules.modules import ExperimentalDataModule
from qtml.trainer.train import train

ranks = int(sys.argv[1])
device, protocol = qtml.RabiModel(3.0, 1.2, 0.5), qtml.Protocol(max_duration=1.0)
shots = qtml.simulate(device, 1501, protocol, defects=qtml.Defects(gain=3.0, angle=1.0))
learners = {
    "fisher": qtml.SDELearner,
    "fisher_ensemble": lambda: qtml.SDELearner(ensemble=2),
    "adam_ensemble": lambda: qtml.SDELearner(optimizer="adam", ensemble=3),
    "bbnn": lambda: qtml.BBNN(optimizer="soap"),
    "kraus": qtml.PINN.recommended,
    "grey_box": qtml.GreyBoxLearner,
    "distilled": lambda: qtml.DistilledLearner("1/fisher"),
}
for name, make in learners.items():
    seed_everything(0, verbose=False)
    learner = make()
    settings = {"default_root_dir": f"{ranks}/{name}", "max_epochs": 2, "accelerator": "cpu", "devices": ranks}
    run = train(learner, ExperimentalDataModule(shots, split=(0.7, 0.201, 0.099), batch_size=350), settings)

seed_everything(0, verbose=False)
learner, data = qtml.BBNN(), ExperimentalDataModule(qtml.simulate(device, 503, protocol), batch_size=100)
stock = Trainer(max_epochs=2, accelerator="cpu", devices=ranks, callbacks=[qtml.EarlyStopping(), qtml.MultiDevice()])
stock.fit(learner, data)
(scores,) = stock.validate(learner, data)
if stock.is_global_zero:
    Path(f"stock-{ranks}.txt").write_text(str(scores["val/cross_entropy"]))
"""


def test_every_learner_gives_on_two_ranks_what_it_gives_on_one(launch, tmp_path, monkeypatch):
    (tmp_path / "script.py").write_text(SCRIPT)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["script.py", "1"])
    exec(SCRIPT, {})
    process = launch("script.py", 2)
    output = process.communicate(timeout=150)[0]
    assert process.returncode == 0, output
    one, two = (float((tmp_path / f"stock-{ranks}.txt").read_text()) for ranks in (1, 2))
    assert two == pytest.approx(one, abs=2e-5)
    for folder in (tmp_path / "1").iterdir():
        one, two = qtml.Run(folder).results, qtml.Run(tmp_path / "2" / folder.name).results
        assert two["cross_entropy"] == pytest.approx(one["cross_entropy"], abs=2e-4), folder.name
        for name, entry in one.get("parameters", {}).items():
            assert two["parameters"][name]["value"] == pytest.approx(entry["value"], rel=2e-3), folder.name


def test_two_nodes_under_torchrun_count_each_shot_once(cli, launch, tmp_path):
    from qtml.analysis.reporting import read_curves

    line, port = f"fit --config configs/sde.yaml {SMALL} --data.shots 1507 --data.cache_dir cache", free_port()
    rendezvous = f"-m torch.distributed.run --nnodes 2 --nproc-per-node 1 --master-addr 127.0.0.1 --master-port {port}"
    spread = "--config configs/multi_gpu.yaml --trainer.accelerator cpu --trainer.devices 1 --trainer.num_nodes 2"
    nodes = [launch(*f"{rendezvous} --node-rank {rank} -m qtml {line} {spread}".split()) for rank in (0, 1)]
    outputs = [node.communicate(timeout=180)[0] for node in nodes]
    assert [node.returncode for node in nodes] == [0, 0], outputs
    assert "".join(outputs).count("Simulating") == "".join(outputs).count("Run folder") == 1
    cli(line, "--trainer.default_root_dir", "alone")
    two, one = qtml.Run("runs/sde"), qtml.Run("alone")
    assert one.results["data"]["split"]["val"] % 2 == 1
    for tag in ("val/cross_entropy", "val/trajectory_mse", "train/loss", "parameters/eta"):
        np.testing.assert_allclose(read_curves(two.folder)[tag], read_curves(one.folder)[tag], rtol=2e-5)


def test_a_read_only_install_caches_its_kernels_with_the_user(launch, root, tmp_path):
    shutil.copytree(root / "qtml", tmp_path / "qtml", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "qtml/kernels/__pycache__").touch()  # Not even root can make a folder where a file is.
    code = "import logging, numpy; logging.basicConfig(level='INFO'); from qtml.kernels.rouchon import normal\n"
    code += "print(normal(numpy.ones((1, 4), 'u4'), 3).shape)"
    output = launch("-c", code, env={"XDG_CACHE_HOME": str(tmp_path / "home")}).communicate(timeout=120)[0]
    assert "(1, 3)" in output
    assert "Compiling" in output
    assert list((tmp_path / "home").rglob("*.nbc"))
