"""`pinn.yaml` beside the first release's, each with its own code:  python benchmarks/pinn_recipes.py FOLDER [SEED ...]

Each seed has its own shots and initial weights. The time is the CPU time of the whole command on one thread, once the
shots are simulated and the kernels compiled. Runs that have finished in FOLDER are not repeated.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from release import CHECKOUT, timed_fit, unpack_release

SEEDS = (1, 2, 3)  # Both recipes were tuned on seed 0.
SIMULATE = "import qtml; qtml.SimulatedDataModule(shots=1_750_000, seed={seed}, cache_dir={cache!r}).prepare_data()"


def cpu_seconds():
    times = os.times()
    return times.children_user + times.children_system


def measure(folder, name, tree, seed):
    """The trajectory error on the test set, and the CPU seconds."""
    root, cache = folder / f"{name}-{seed}", str(folder / "shots")
    if not (kept := root / "measured.json").exists():
        subprocess.run([sys.executable, "-c", SIMULATE.format(seed=seed, cache=cache)], cwd=tree, check=True)
        options = [f"--seed_everything={seed}", f"--data.seed={seed}", f"--data.cache_dir={cache}"]
        if not (trial := folder / f"{name}-compiling").exists():
            timed_fit(tree, "pinn.yaml", trial, *options, "--data.shots=3000", "--trainer.max_epochs=1")
        before = cpu_seconds()
        timed_fit(tree, "pinn.yaml", root, *options)
        results = json.loads(max(root.glob("*/results.json")).read_text(encoding="utf-8"))
        kept.write_text(json.dumps([results["trajectory_mse"], cpu_seconds() - before]))
    error, seconds = json.loads(kept.read_text())
    print(f"{name}, seed {seed}: trajectory error {error:.2e} in {seconds:.0f} s", flush=True)
    return error, seconds


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    folder, seeds = Path(sys.argv[1]).resolve(), [int(seed) for seed in sys.argv[2:]] or SEEDS
    trees = {"now": CHECKOUT, "release": unpack_release(folder)}
    now, then = np.mean([[measure(folder, *tree, seed) for tree in trees.items()] for seed in seeds], axis=0)
    print(f"Trajectory error: {now[0] / then[0]:.2f} of the release's, {now[0]:.2e} against {then[0]:.2e}")
    print(f"Time: {now[1] / then[1]:.2f} of the release's, {now[1]:.0f} against {then[1]:.0f} s")
