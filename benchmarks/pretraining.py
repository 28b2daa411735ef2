"""What pre-training saves in a laboratory's shots:  python benchmarks/pretraining.py FOLDER

The laboratory is simulated. Its records are raw, and its L has a tilt that the model for pre-training lacks.
"""

import sys
from pathlib import Path

import numpy as np

import qtml
from qtml.cli.main import main
from qtml.paper.bench import imperfect_device
from qtml.shipped import CONFIGS

DEVICE = imperfect_device().with_values(readout_error_plus=0, readout_error_minus=0)  # They would shorten all states.
PROTOCOL, DEFECTS = qtml.Protocol(max_duration=4.0), qtml.Defects(gain=830.0, offset=[120.0, -45.0], angle=2.1)
SIZES = {"finetune": (3000, 10_000, 30_000, 100_000), "pinn": (3000, 10_000, 30_000, 100_000, 300_000)}


def laboratory(shots, seed):
    return qtml.simulate(DEVICE, shots, PROTOCOL, defects=DEFECTS, seed=seed, step=0.004)


def trajectory_error(learner, shots):
    states = learner.trajectories(shots)
    return np.square(states[np.isfinite(states[..., 0])] - shots.truth.states).sum(1).mean()


def train(folder, config, shots):
    path, root = folder / f"lab-{shots}.h5", folder / f"{config}-{shots}"
    if not path.exists():
        qtml.save_shots(laboratory(shots, 1), path)
    line = ["fit", "--config", CONFIGS / f"{config}.yaml", "--data", "qtml.ExperimentalDataModule", "--data.path", path]
    if not list(root.glob("*/results.json")):
        main([*line, "--trainer.default_root_dir", root])
    return qtml.load_learner(root)


if __name__ == "__main__":
    folder, fresh = Path(sys.argv[1]), laboratory(10_000, 2)
    errors = {(c, n): trajectory_error(train(folder, c, n), fresh) for c, sizes in SIZES.items() for n in sizes}
    for (config, shots), error in errors.items():
        print(f"{config}.yaml, {shots:,} shots: trajectory error {error:.2e}")
