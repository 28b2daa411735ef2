"""Every command and Python block of the manual is run at a small size, or else given to the parser that would get it.

Each example gets an empty folder, with the files that it names. A program, placeholder, file or variable that this
module does not know makes the example fail.
"""

import functools
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import h5py
import lightning
import numpy as np
import pytest
import qutip
import scipy.io
import yaml

import qtml
from qtml.cli.main import COMMANDS, LIGHTNING_COMMANDS, main

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PROGRAMS = ("lightning", "qtml", "python", "py", "pip", "make", "tensorboard", "torchrun", "srun")

# A command with one of these words is only parsed. Other tests run studies, exports, pre-training and several ranks.
ONLY_PARSED = {"reproduce", "export", "--export", "configs/finetune.yaml", "configs/multi_gpu.yaml", "1750000", "py"}
ONLY_PARSED |= {"--trainer.devices"}  # Further ranks would each start pytest anew.
ONLY_PARSED |= {"raw.npz", "tutorial.h5"}  # benchmarks/tutorial.py runs these.

DRIVEN = {"omega_r": 3.0, "gamma_d": 1.2, "eta": 0.6}
JUMPING = {"omega_r": 0.0, "gamma_d": 20.0, "eta": 0.5, "gamma_up": 0.1, "gamma_down": 0.4}
MIXED = {"omega": 3.0, "gamma_1": 0.8, "gamma_d": 1.2, "eta_1": 0.6, "eta_d": 0.6}


def blocks(language):
    return [(name, body) for name, text in PAGES.items() for kind, body in FENCED.findall(text) if kind == language]


def spans(text):
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", FENCED.sub("", text))]


def commands_of(text):
    """The lines of shell blocks, indented lines other than equations, and what starts a program in a sentence."""
    text = text.replace("\\\n", " ")
    shell = "".join(body for kind, body in FENCED.findall(text) if kind not in ("python", "yaml", "text"))
    indented = [line for line in re.findall(r"^ {4}(.+)", FENCED.sub("", text), re.MULTILINE) if " = " not in line]
    inline = [span for span in spans(text) if " " in span and span.split()[0] in PROGRAMS]
    lines = [" ".join(line.partition("#")[0].split()) for line in [*shell.splitlines(), *indented, *inline]]
    return [line for line in lines if line]


def pulse(t):
    return np.exp(-((t - 1.5) ** 2) / 0.2)


def simulated(device, count, seed=0, **protocol):
    """Raw shots, as the arrays of the plain layout."""
    protocol = qtml.Protocol(**{"max_duration": 1.0} | protocol)
    shots = qtml.simulate(device, count, protocol, seed=seed, step=0.01, defects=qtml.Defects(gain=50.0, offset=3.0))
    names = ["record", "dt", "length", "preparation"] + ["axis", "outcome"] * (protocol.axes is None)
    return {name: getattr(shots, name) for name in names}


@functools.cache
def arrays(seed=0):
    return simulated(qtml.RabiModel(**DRIVEN), 1500, seed)


def one_record(values, dt, channels):
    protocol = {"dt": dt, "min_duration": 8000 * dt, "max_duration": 8000 * dt, "channels": channels, "axes": []}
    return simulated(qtml.RabiModel(**values), 1, **protocol)["record"][0]


def readout_traces():
    protocol = {"dt": 0.1, "min_duration": 1.0, "channels": 1, "preparations": ["+z", "-z"], "axes": []}
    return simulated(qtml.RabiModel(**JUMPING), 1000, **protocol)


def sweep():
    both = {name: np.concatenate([arrays(0)[name], arrays(1)[name]]) for name in arrays().keys() - {"dt"}}
    return both | {"dt": 0.04, "condition": np.repeat([1, 2], 1500)}


def mixed_model():
    """The arguments of a `SumModel`, around the manual's own lines."""
    parameters = {name: {"value": value, "low": 0} for name, value in MIXED.items()}
    parameters |= {name: {"value": MIXED[name], "low": 0, "high": 1, "unit": ""} for name in ("eta_1", "eta_d")}
    (measured,) = [yaml.safe_load(body) for _, body in blocks("yaml") if "detection: homodyne" in body]
    return {"parameters": parameters, "hamiltonian": "omega/2 * X"} | measured


def write_mixed_config(path):
    device = {"class_path": "qtml.SumModel", "init_args": mixed_model()}
    model = {"class_path": "qtml.SDELearner", "init_args": {"device_model": device}}
    Path(path).write_text(yaml.safe_dump({"model": model, "data": {"class_path": "qtml.ExperimentalDataModule"}}))


def as_a_lab_saves(seed):
    """With two arrays for the record, nanoseconds, and outcomes of 0 and 1. `mapping.yaml` says so."""
    plain = dict(arrays(seed))
    i, q = np.moveaxis(plain.pop("record"), 2, 0)
    labels = {name: plain[name].astype("S") for name in ("preparation", "axis")}
    return plain | labels | {"I": i, "Q": q, "dt": 40, "outcome": (1 - plain["outcome"]) // 2}


def write_hdf5(path, seed):
    Path(path).parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(as_a_lab_saves(seed))


FILES = {
    "shots.npz": lambda path: np.savez(path, **arrays()),
    "shots.h5": lambda path: qtml.save_shots(qtml.load_shots(arrays()), path),
    "other.npz": lambda path: np.savez(path, **arrays(1)),
    "run.h5": lambda path: write_hdf5(path, 0),
    "run1.h5": lambda path: write_hdf5(path, 0),
    "run2.h5": lambda path: write_hdf5(path, 1),
    "monday.mat": lambda path: scipy.io.savemat(path, as_a_lab_saves(0)),
    "tuesday/": lambda path: write_hdf5(path + "run.h5", 1),
    "mapping.yaml": lambda path: Path(path).write_text("time_unit: ns\nground_label: 0\n"),
    "trace.npy": lambda path: np.save(path, one_record(DRIVEN, 0.04, 2)),
    "strong.npy": lambda path: np.save(path, one_record(JUMPING, 0.1, 1)),
    "jumps.csv": lambda path: np.savetxt(path, one_record(JUMPING, 0.2, 1)),
    "traces.npz": lambda path: np.savez(path, **readout_traces()),
    "sweep.npz": lambda path: np.savez(path, **sweep()),
    "mixed.npz": lambda path: np.savez(path, **simulated(qtml.SumModel(**mixed_model()), 600, channels=3)),
    "my_model.yaml": write_mixed_config,
    "pulsed.npz": lambda path: np.savez(
        path, **simulated(qtml.RabiModel(**DRIVEN), 500, min_duration=1.6, max_duration=2.0, drives=[pulse])
    ),
}


def small(words):
    """The options that make a fit take about a second. Only the README's command is left to extend itself."""
    config = words[words.index("--config") + 1] if "--config" in words else ""
    options = []
    if config.endswith(("sde.yaml", "bbnn.yaml", "pinn.yaml")) and "--data.path" not in words:
        options += ["--data.shots", "1500", "--data.protocol.max_duration", "1"]
    if config.endswith(("bbnn.yaml", "pinn.yaml")) or "--trainer.max_epochs" in words:
        options += ["--trainer.max_epochs", "2" if "--ckpt_path" in words else "1"]
    elif config.endswith(("lab.yaml", "jumps.yaml", "readout.yaml")) and words[-1] != "shots.npz":
        options += ["--model.extend", "false"]
    return options


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Gives a run of a shipped config. It is fitted when it is first asked for."""
    folder = tmp_path_factory.mktemp("finished")

    @functools.cache
    def run(name):
        file = "strong.npy" if name == "jumps" else "shots.npz"
        FILES[file](folder / file)
        words = ["fit", "--config", f"{ROOT}/configs/{name}.yaml", "--data", "qtml.ExperimentalDataModule"]
        words += ["--data.path", folder / file, "--trainer.default_root_dir", str(folder / name)]
        main([*words, *small(words), *["--data.mapping.dt", "0.1"] * (name == "jumps")])
        return qtml.Run(folder / name)

    return run


def provide(example, finished):
    """Put the files and the runs that an example names into the current folder."""
    for name, write in FILES.items():
        if name in example:
            write(name)
    for name in set(re.findall(r"runs/(\w+)", example)):
        shutil.copytree(finished(name).folder, f"runs/{name}/version_0")


def filled(line):
    """The words of a command, with its optional parts taken and its placeholders replaced."""
    while (bare := re.sub(r"\[(--[^][]*|[A-Z]+)\]", r"\1", line)) != line:
        line = bare
    run = "runs/pinn/version_0" if re.search(r"export RUN|init_from|max_epochs", line) else "runs/lab/version_0"
    line = line.removeprefix("OMP_NUM_THREADS=1 ")
    line = line.replace("RUN RUN...", "runs/lab runs/pinn").replace("--out FILE", "--out written")
    values = {"RUN": run, "FILE": "shots.npz", "OTHER": "other.npz", "SOURCE": "shots.npz", "DIR": "folder"}
    values |= {"IMAGE": "image.png", "STUDY": "losses", "HOST": "localhost", "FOLDER": "folder", "NAME": "name"}
    return shlex.split(re.sub(r"\b[A-Z]{3,}\b", lambda found: values[found[0]], line))


def assert_found_the_device(run):
    """A device model is within 4 errors of what was simulated, and a network gives finite scores."""
    results = run.results
    if "parameters" not in results:
        assert np.isfinite(results["cross_entropy"]["val"])
        return
    entries = results["parameters"]
    truth = MIXED if "omega" in entries else DRIVEN if "stderr" in entries.get("omega_r", ()) else JUMPING
    fitted = [name for name in truth if "stderr" in entries.get(name, ())]
    assert len(fitted) >= 2
    for name in fitted:
        entry = entries[name]
        assert abs(entry["value"] - entry.get("true", truth[name])) < 4 * entry["stderr"], name


def printed_on_exit(cli, capsys, *words):
    with pytest.raises(SystemExit) as stopped:
        cli(*words)
    assert not stopped.value.code, capsys.readouterr().err
    return capsys.readouterr().out


def qtml_arguments(words):
    """What a command passes to qtml, through any launcher; None if it starts another program."""
    if words[0] in ("qtml", "lightning"):
        return words[1:]
    if words[0] in ("py", "python") and words[1:3] == ["-m", "qtml"]:
        return words[3:] or ["--help"]
    if words[0] == "srun":
        return qtml_arguments(words[1:])
    if words[0] == "torchrun":
        from torch.distributed.run import parse_args

        launch = parse_args(words[1:])
        assert launch.module and launch.training_script == "qtml"
        return launch.training_script_args
    return None


def check_other_program(words):
    program, *arguments = words[2:] if words[:2] == ["py", "-m"] else words
    if program == "make":
        assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text(encoding="utf-8")
    elif program == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        extras = [f".[{name}]" for name in project["optional-dependencies"]]
        assert arguments in [["install", target] for target in [".", *extras]]
    elif program == "python":  # A benchmark takes minutes. It must exist, and know the words that it is given.
        source = (ROOT / arguments[0]).read_text(encoding="utf-8")
        assert [word for word in arguments[1:] if word not in source and not re.fullmatch(r"[\d.]+", word)] == []
    elif program == "tensorboard":
        from tensorboard.plugins.core.core_plugin import CorePluginLoader
        from tensorboard.program import TensorBoard

        board = TensorBoard([CorePluginLoader()])
        board.configure(words)
        assert board.flags.logdir == "runs"
    else:
        pytest.fail(f"The manual starts `{program}`. Say here how to run or check it.")


def check_run(cli, command, options):
    before = set(Path().rglob("*"))
    sizes = small(options) if command == "fit" else ["--shots", "1000"] * (command == "simulate")
    printed = cli(command, *options, *sizes)
    if command == "fit":
        assert_found_the_device(qtml.Run(re.search(r"Run folder: (.+)", printed)[1]))
    elif command in ("validate", "test"):
        assert (
            f"{qtml.Run('runs/lab').results['cross_entropy']['val' if command == 'validate' else 'test']:.6g}"
            in printed
        )
    elif command in ("predict", "simulate", "import", "report"):
        assert any(path.is_file() and path.name in printed for path in set(Path().rglob("*")) - before)
    else:
        expected = {"inspect": "1,500", "compare": "runs/lab", "plan": "omega_r", "configs": "lab.yaml"}
        assert expected[command] in printed


@pytest.mark.filterwarnings("ignore:html5lib's sanitizer")  # From TensorBoard's own copy of it.
@pytest.mark.parametrize("line", dict.fromkeys(line for text in PAGES.values() for line in commands_of(text)))
def test_a_command_runs_or_is_understood(line, cli, capsys, finished, monkeypatch):
    words = filled(line)
    if (arguments := qtml_arguments(words)) is None:
        check_other_program(shlex.split(line))
        return
    command, *options = arguments
    if command == "--help":
        assert "reproduce" in cli(command)
    elif not options:  # A sentence names the command.
        assert command in LIGHTNING_COMMANDS | COMMANDS
    elif any(option.endswith("help") for option in options):
        assert "usage:" in printed_on_exit(cli, capsys, *arguments)
    elif ONLY_PARSED.isdisjoint(words):
        provide(" ".join(options), finished)
        check_run(cli, command, options)
    elif command in LIGHTNING_COMMANDS:
        assert "class_path: qtml." in printed_on_exit(cli, capsys, *arguments, "--print_config")
    else:
        parsed = []
        monkeypatch.setattr(f"qtml.cli.{command.replace('import', 'import_')}.run", parsed.append)
        cli(*arguments)
        assert len(parsed) == 1


def test_commands_are_found_wherever_the_manual_puts_them():
    text = "Run `qtml a\n--b`, not `eta`.\n\n    one \\\n        more  # why\n    x = y\n\n```sh\ntwo\n```\n"
    assert commands_of(text) == ["two", "one more", "qtml a --b"]


def test_the_options_that_sentences_give_to_a_fit_are_understood(cli, capsys):
    found = [span for text in PAGES.values() for span in spans(text) if re.match(r"--(data|model|trainer)\.\S+ ", span)]
    options = [word for span in found for word in filled(span)]
    config = yaml.safe_load(printed_on_exit(cli, capsys, "fit --config configs/lab.yaml", *options, "--print_config"))
    assert config["data"]["init_args"]["detector"]["angle"] == 0.3


def variables_for(page, source, finished):
    """What a block takes for granted."""
    given = {"np": np, "qtml": qtml, "lightning": lightning, "__name__": "example"}
    given |= arrays() | {"shots": qtml.load_shots(arrays()), "pieces": np.split(arrays()["record"][0, :4], 2)}
    given |= {"pulse": pulse, "H0": qutip.sigmaz(), "H1": qutip.sigmax()}
    if page == "your-data.md":  # Its first example has shots of one length.
        full = arrays()["length"] == arrays()["length"].max()
        given |= {name: given[name][full] for name in ("record", "preparation", "axis", "outcome")}
        given["trace"] = one_record(DRIVEN, 0.04, 1)[:, 0]
    if page == "networks.md":
        given["learner"] = finished("pinn").learner
    if ".jumps(" in source:
        given |= {"run": finished("jumps"), "shots": qtml.load_shots(one_record(JUMPING, 0.1, 1), dt=0.1)}
    return given


# An export is slow, and tests/learners/test_honesty.py already loads one as the manual does.
PYTHON = [(page, source) for page, source in blocks("python") if "torch.export.load" not in source]


def smaller(source):
    """A block's fits with one epoch, and with the plain qubit. The notebooks' test runs `qtml.fit(shots)` as it is."""
    source = source.replace("qtml.fit(shots)", "qtml.fit(shots, qtml.RabiModel())")
    source = source.replace(".recommended())", ".recommended(), max_epochs=1)")
    return re.sub(r"max_epochs=\d+", "max_epochs=1", source)


@pytest.mark.parametrize(("page", "source"), PYTHON, ids=[page for page, _ in PYTHON])
def test_a_python_block_runs(page, source, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = variables_for(page, source, finished)
    provide(source, finished)
    exec(smaller(source), space := dict(given))
    made = [value for name, value in space.items() if name != "__builtins__" and value is not given.get(name)]
    assert made or len(qtml.load_shots("shots.npz")) == len(given["record"])
    for value in made:
        if isinstance(value, qtml.Run):
            assert_found_the_device(value)
        elif isinstance(value, qtml.Shots | np.ndarray):
            assert len(value) > 0
