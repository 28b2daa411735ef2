"""`pinn.yaml` and `bbnn.yaml` on raw files of random devices:  python benchmarks/networks.py FOLDER [STUDY]

devices  20 devices from `lab.py`, with 200,000 shots and with the first 30,000 of them.
units    The first devices' smaller files again: with `dt` relabelled by a factor of 1,000, and with another seed.

The error is that of the trajectories of fresh shots, against `lab.yaml`'s model as fitted to the device's larger file.
The recipes were tuned on other devices, but faults were found and mended on numbers 8, 11 and 13. A run's time is its
CPU time, with the calibration and without Python's start. Runs that have finished in FOLDER are not repeated.
"""

import json
import sys
import time
from contextlib import redirect_stdout
from functools import lru_cache
from pathlib import Path

import numpy as np
from lab import Lab

import qtml
from qtml.cli.main import main
from qtml.inference.device_fit import maximize
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.plan import Plan
from qtml.inference.trajectories.trajectories import collect
from qtml.shipped import CONFIGS

DEVICES, SEED, DT = 20, 4711, 0.04
MANY, FEW, FRESH = 200_000, 30_000, 3000
RUNS = [("pinn", MANY), ("bbnn", MANY), ("pinn", FEW)]
VARIANTS = {"as recorded": {}, "dt × 1,000": {"unit": 1e3}, "dt / 1,000": {"unit": 1e-3}, "another seed": {"seed": 1}}


def random_device(index):
    """Half are coloured, half have SPAM, and a third have one channel."""
    rng = np.random.default_rng([SEED, index])
    turn, information = np.exp(rng.uniform(np.log([0.02, 0.003]), np.log([0.8, 0.15])))
    eta, flaws = rng.uniform(0.1, 0.9), {}
    if index % 4 == 1:
        flaws["pole"] = rng.uniform(0.2, 0.5)
    if index % 4 == 3:
        flaws["low_pass"] = ("butterworth", rng.uniform(0.3, 0.5) / DT, 1)
    if index % 8 in (0, 1, 3, 6):
        flaws |= {"preparation_error": rng.uniform(0, 0.05), "readout_errors": tuple(rng.uniform(0.01, [0.03, 0.07]))}
    channels, mirrored = 1 if index % 3 == 2 else 2, rng.random() < 0.5
    return Lab(turn / DT, information / eta / DT, eta, dt=DT, channels=channels, mirrored=mirrored, **flaws)


@lru_cache(1)
def recorded(index):
    return qtml.load_shots(random_device(index).shots(MANY + FRESH, seed=100 + index))


def shots_of(index, rows, unit):
    shots = recorded(index)[rows]
    columns = {name: getattr(shots, name) for name in ("record", "length", "preparation", "axis", "outcome")}
    return columns | {"dt": DT * unit}


def fitted(folder, index, config, count, unit=1.0, seed=0):
    """The run's trajectories of fresh shots, its results and its CPU seconds."""
    root, path = folder / f"{index}-{config}-{count}-{unit:g}-{seed}", folder / "shots.npz"
    if not (root / "fresh.npz").exists():
        np.savez(path, **shots_of(index, slice(count), unit))
        data = ["--data", "qtml.ExperimentalDataModule", "--data.path", path, "--data.mapping.time_unit", "us"]
        line = ["fit", "--config", CONFIGS / f"{config}.yaml", *data, "--trainer.default_root_dir", root]
        began = time.process_time()
        with redirect_stdout(sys.stderr):
            main([*map(str, line), f"--seed_everything={seed}", f"--data.seed={seed}"])
        seconds = time.process_time() - began
        fresh = qtml.load_shots(shots_of(index, slice(MANY, None), unit), time_unit="us")
        np.savez(root / "fresh.npz", states=qtml.load_learner(root).trajectories(fresh), seconds=seconds)
    kept = np.load(root / "fresh.npz")
    return kept["states"], json.loads(max(root.glob("*/results.json")).read_text("utf-8")), float(kept["seconds"])


def reference(folder, index):
    """The device model's trajectories of the fresh shots. No cavity is tried, since these devices have none."""
    path = folder / f"{index}-reference.npz"
    if not path.exists():
        data = qtml.ExperimentalDataModule(recorded(index)[:MANY])
        data.setup()
        plan = Plan(data.detector, extend="everything", rebin=False, tries_larger_models=False)
        model, fresh = maximize(qtml.RabiModel(free=["spam"]), data.train, plan), recorded(index)[MANY:]
        np.savez(path, states=collect(fresh, Likelihood(model.for_shots(fresh)).trajectories, 3))
    return np.load(path)["states"]


def measure(folder, index, config, count, **variant):
    """The trajectory error, the largest |r|, the standard errors behind the device model, and the CPU seconds."""
    states, results, seconds = fitted(folder, index, config, count, **variant)
    error = np.nanmean(np.square(states - reference(folder, index)).sum(-1))
    excess = results["excess"]["device_model"]["held_out"]
    return error, np.nanmax(np.linalg.norm(states, axis=-1)), excess["value"] / excess["stderr"], seconds


def devices(folder):
    found = []
    for index in range(DEVICES):
        found.append([measure(folder, index, *run) for run in RUNS])
        lab = random_device(index)
        sizes = f"Ω_R Δt {lab.omega_r * DT:.3f}, ηΓ_d Δt {lab.eta * lab.gamma_d * DT:.4f}, η {lab.eta:.2f}"
        print(f"{index}: {sizes}:", *(f"{row[0]:.1e} ({row[3]:.0f} s)" for row in found[-1]), flush=True)
    for (config, count), (errors, radii, sigmas, seconds) in zip(RUNS, np.transpose(found, (1, 2, 0)), strict=True):
        print(
            f"{config}.yaml, {count:,} shots: median error {np.median(errors):.1e}, largest {errors.max():.1e}; "
            f"|r| up to {radii.max():.7f}; {sigmas.min():.1f} to {sigmas.max():.1f} σ behind the device model; "
            f"median {np.median(seconds):.0f} s, longest {seconds.max():.0f} s"
        )


def units(folder):
    for index, config in enumerate(("pinn", "bbnn")):
        for name, variant in VARIANTS.items():
            print(
                f"{index}, {config}.yaml, {name}: {measure(folder, index, config, FEW, **variant)[0]:.3e}", flush=True
            )


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(exist_ok=True)
    {"devices": devices, "units": units}[sys.argv[2] if sys.argv[2:] else "devices"](Path(sys.argv[1]).resolve())
