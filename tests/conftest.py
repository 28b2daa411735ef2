import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

if os.environ.get("PYTEST_XDIST_WORKER"):  # The workers already fill the cores.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["QTML_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _no_figure_for_tensorboard(monkeypatch):
    """It would take most of a small fit's time. The shared `runs` are made before this acts, and so have it."""
    monkeypatch.setattr("qtml.callbacks.charts._draw", lambda trainer, samples: None)


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def outside_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data in ../shared/data are absent")
    return folder


@pytest.fixture(scope="session")
def device():
    import qtml

    return qtml.RabiModel(omega_r=1.395, gamma_d=1.176, eta=0.1469)


@pytest.fixture(scope="session")
def shots(device):
    """The paper's protocol."""
    import qtml

    return qtml.simulate(device, 10_000, seed=1)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder with the shipped configs, and returns what it printed."""
    from qtml.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "configs").symlink_to(ROOT / "configs")

    def run(line, *more, fails=False):
        capsys.readouterr()
        arguments = [*line.split(), *map(str, more)]
        if not fails:
            main(arguments)
            return capsys.readouterr().out
        with pytest.raises(SystemExit) as stopped:
            main(arguments)
        message = capsys.readouterr().err
        assert stopped.value.code not in (0, None)
        assert "Traceback" not in message
        return message

    return run


@pytest.fixture
def launch(tmp_path):
    """Starts `python ARGUMENTS` in an empty folder. Whatever is still running is killed when the test ends."""
    started = []

    def start(*arguments, env=(), **options):
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env=environment | dict(env),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            **options,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        subprocess.run(["kill", "-KILL", "--", f"-{process.pid}"], capture_output=True, check=False)
        process.wait()


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    """Finished runs on one set of shots, from a device with a detuning."""
    import qtml

    folder = tmp_path_factory.mktemp("runs")
    truth = qtml.RabiModel(3.0, 1.2, 0.5, detuning=0.8)
    shots = qtml.simulate(truth, 6000, qtml.Protocol(max_duration=2.0), seed=2)
    learners = {
        "plain": qtml.RabiModel(),
        "detuned": qtml.RabiModel(free=["detuning"]),
        "relaxing": qtml.RabiModel(free=["detuning", "relaxation"]),
        "network": qtml.PINN(learning_rate=0.02),
    }
    return {"shots": shots} | {
        name: qtml.fit(shots, learner, root=folder / name, max_epochs=3 if name == "network" else 20)
        for name, learner in learners.items()
    }
