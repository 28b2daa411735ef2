"""Whole commands beside the last release's, in turns. Each figure is the median over three seeds, whatever they draw.

    python benchmarks/command.py [small] [first] [large] [ranks]

The simulated files take 9 GB. They are kept for the next run if SHOTS names a folder for them.
"""

import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from common import digitiser
from release import CHECKOUT, LAST, timed_fit, unpack_release

import qtml
from qtml.physics.models.rabi import paper_device

SEEDS = (0, 1, 2)


def clean(shots, seed=0):
    """Raw and coloured, with no further flaw."""
    return qtml.simulate(paper_device(), shots, defects=digitiser(0.33), step=0.005, trajectories=0, seed=seed)


def typical_day(shots, seed=0):
    """Also a T1, a detuning, SPAM, a gap before the readout, a ring-up of the mean, and a drifting offset."""
    spam = {"preparation_error": 0.02, "readout_error_plus": 0.02, "readout_error_minus": 0.05}
    device = paper_device().with_values(gamma_down=0.04, detuning=0.1, **spam)
    defects = replace(digitiser(0.33), tail=0.04, mean_signal=[0.0, 1.0], offset_drift=0.05)
    return qtml.simulate(device, shots, defects=defects, step=0.005, trajectories=0, seed=seed)


def file_of(make, shots, seed, folder):
    path = Path(os.environ.get("SHOTS", folder), f"{make.__name__}_{shots}_{seed}.h5")
    if not path.exists():
        qtml.save_shots(replace(make(shots, seed), truth=None), path)
    return path


def side_by_side(make, shots, folder, release, compiles=False):
    times, added = [], []
    for seed in SEEDS:
        path, pair = file_of(make, shots, seed, folder), []
        path.read_bytes()  # So that both find it in memory.
        for tree in (release, CHECKOUT):
            root = Path(tempfile.mkdtemp(dir=folder))
            with mock.patch.dict(os.environ, {"NUMBA_CACHE_DIR": str(root / "kernels")} if compiles else {}):
                pair.append(timed_fit(tree, "lab.yaml", root / "runs", "--data.path", path))
        times.append(pair)
        added.append(list(qtml.Run(root / "runs").results.get("added", ())))
    (then, now), ratios = np.median(times, axis=0), np.divide(*np.transpose(times)[::-1])
    print(f"{make.__name__}, {shots:,} shots{', first fit' * compiles}: {np.median(ratios):.2f} of the release's time")
    print(f"  {ratios.round(2)}; {now:.1f} against {then:.1f} s; added {added}", flush=True)


def compile_kernels(folder, release):
    for tree in (release, CHECKOUT):
        timed_fit(
            tree, "lab.yaml", tempfile.mkdtemp(dir=folder), "--data.path", file_of(typical_day, 40_000, 0, folder)
        )


def small(folder, release):
    side_by_side(clean, 40_000, folder, release)
    side_by_side(typical_day, 40_000, folder, release)


def first(folder, release):
    side_by_side(typical_day, 40_000, folder, release, compiles=True)


def large(folder, release):
    side_by_side(clean, 1_750_000, folder, release)
    side_by_side(typical_day, 1_750_000, folder, release)


def ranks(folder, _):
    """Two ranks against one, with one thread each, on a million flawed shots."""
    os.environ["OMP_NUM_THREADS"], path = "1", file_of(typical_day, 1_000_000, 0, folder)
    times, results = [], []
    for count in (1, 2):
        root = folder / f"{count} ranks"
        times.append(timed_fit(CHECKOUT, "lab.yaml", root, "--data.path", path, "--trainer.devices", count))
        results.append(qtml.Run(root).results)
    print(f"two ranks: {times[0] / times[1]:.2f} times as fast, {times[1]:.0f} against {times[0]:.0f} s")
    one, two = ({name: x for name, x in each["parameters"].items() if "stderr" in x} for each in results)
    for key in ("value", "stderr", "systematic"):
        print(f"{key}: at most {max(abs(two[n][key] - one[n][key]) / one[n]['stderr'] for n in one):.1g} σ apart")
    verdicts = [([*each.get("added", ())], [check["passed"] for check in each["checks"].values()]) for each in results]
    print(f"terms and checks are {'the same' if verdicts[0] == verdicts[1] else 'DIFFERENT'}: {verdicts[1][0]}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        release, parts = unpack_release(scratch, LAST), {part.__name__: part for part in (small, first, large, ranks)}
        compile_kernels(Path(scratch), release)
        for chosen in sys.argv[1:] or parts:
            parts[chosen](Path(scratch), release)
