"""The pictures of the README and of docs/other-experiments.md, from their own commands on simulated files.

python benchmarks/pictures.py [report] [long_record] [jumps] [readout] [sweep] [mixed] [drive]
"""

import os
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from lab import Lab, telegraph

import qtml
from qtml.analysis import experiment_figures, first_look
from qtml.cli.main import main
from qtml.runs.plots import BLUE, GREY, ORANGE, new_figure
from qtml.runs.wording import swept
from qtml.shipped import CONFIGS

FIGURES = Path(__file__).absolute().parent.parent / "docs" / "figures"


def fit(config, arrays, *options):
    np.savez("shots.npz", **arrays)
    shutil.rmtree("runs", ignore_errors=True)
    main(["fit", "--config", str(CONFIGS / f"{config}.yaml"), "--data.path", "shots.npz", *options])
    return qtml.Run(next(Path("runs").iterdir())), qtml.load_shots("shots.npz")


def save(name, figure):
    figure.savefig(FIGURES / f"{name}.png", dpi=80)


def save_mean_records(name, run):
    """The figure with which the run's report opens."""
    save(name, first_look.curves_figure(run.results["curves"], "mean_record", "mean {} (ΔM/Δt, 1/√µs)"))


def report():
    lab = Lab(detuning=0.3, readout_errors=(0.02, 0.05), low_pass=("butterworth", 10.0, 1), mean_field=2j)
    save_mean_records("report", fit("lab", lab.shots(30_000))[0])


def long_record():
    arrays = Lab(preparations=("+z",), axes="", one_duration=True, duration=40_000.0).shots(1)
    run, shots = fit("lab", {"record": arrays["record"][0], "dt": 0.04})
    figure, ((panel,),) = new_figure(size=(8, 2.2))
    panel.plot(np.arange(500_000, 500_500) * 0.04, run.learner.trajectories(shots)[0, 500_000:500_500], linewidth=1)
    panel.set(xlabel="time (µs)", ylabel="expectation")
    panel.ticklabel_format(useOffset=False)
    figure.legend(["⟨x⟩", "⟨y⟩", "⟨z⟩"], loc="outside right center", frameon=False)
    save("long-record", figure)

    stream, samples = run.learner.stream(), shots.record[0, :200]
    figure, ((panel,),) = new_figure(size=(8, 2.2))
    panel.plot(np.arange(201) * 0.04, run.learner.trajectories(shots)[0, :201, 2], color=ORANGE, linewidth=4, alpha=0.5)
    for first in range(0, 200, 25):
        panel.plot(
            np.arange(first + 1, first + 26) * 0.04, stream.update(samples[first : first + 25])[:, 2], color=BLUE
        )
    panel.set(xlabel="time (µs)", ylabel="⟨z⟩")
    figure.legend(["trajectories", "stream, in pieces"], loc="outside right center", frameon=False)
    save("stream", figure)


def jumps():
    record = telegraph(1, 400_000, 3.0, 0.05, 0.2)[0]["record"][0]
    run, shots = fit("jumps", {"record": record, "dt": 0.1})
    figure, ((panel,),) = new_figure(size=(8, 2.2))
    panel.plot((np.arange(800) + 0.5) * 0.1, record[:800] / 3, color=GREY, linewidth=0.5)
    panel.plot(np.arange(801) * 0.1, run.learner.trajectories(shots)[0, :801, 2], color=BLUE)
    times = run.learner.jumps(shots)["time"]
    panel.plot(times[times < 80], np.zeros((times < 80).sum()), "o", color=ORANGE)
    panel.set(xlabel="time (µs)")
    figure.legend(["record / level", "⟨z⟩", "jumps"], loc="outside right center", frameon=False)
    save("strong", figure)
    save("dwell-times", experiment_figures.dwell_figure(run.results["jumps"]["dwells"]))


def readout():
    run, _ = fit("readout", telegraph(40_000, 40, 0.8, 0.005, 0.1)[0])
    save("assignment", experiment_figures.assignment_figure(run.results["assignment"]["errors"]))


def sweep():
    powers = (0.25, 0.5, 1.0, 2.0)
    parts = [Lab(gamma_d=1.176 * power, gamma_phi=0.1).shots(10_000, seed) for seed, power in enumerate(powers)]
    arrays = {key: np.concatenate([p[key] for p in parts]) if np.ndim(x) else x for key, x in parts[0].items()}
    run, _ = fit("lab", arrays | {"condition": np.repeat(powers, 10_000)}, "--model.vary", "[gamma_d]")
    save("sweep", experiment_figures.sweep_figure(swept(run.results)))


def from_simulation(name, device, protocol, model):
    shots = qtml.simulate(device, 20_000, protocol, defects=qtml.Defects(gain=200.0, offset=12.0), step=0.004)
    run = qtml.fit(replace(shots, truth=None), model)
    print(run)
    save_mean_records(name, run)


def mixed():
    def model(omega, gamma_1, gamma_d):
        parameters = {"omega": {"value": omega, "scan": "frequency"}}
        parameters |= {"gamma_1": {"value": gamma_1, "low": 0}, "gamma_d": {"value": gamma_d, "low": 0}}
        measured = [
            {"operator": "sqrt(gamma_1) * M", "efficiency": 0.3, "detection": "heterodyne"},
            {"operator": "sqrt(gamma_d/2) * Z", "efficiency": 0.4, "detection": "homodyne"},
        ]
        return qtml.SumModel(parameters, "omega/2 * X", measured)

    from_simulation("mixed", model(3.0, 0.4, 0.6), qtml.Protocol(max_duration=4.0, channels=3), model(5.0, 0.2, 0.3))


def drive():
    protocol = qtml.Protocol(max_duration=4.0, drives=[lambda t: np.exp(-((t - 1.5) ** 2) / 0.2)])
    from_simulation("drive", qtml.RabiModel(4.0, 0.5, 0.5), protocol, qtml.RabiModel())


if __name__ == "__main__":
    pictures = {part.__name__: part for part in (report, long_record, jumps, readout, sweep, mixed, drive)}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or pictures:
            pictures[name]()
        os.chdir(FIGURES)
