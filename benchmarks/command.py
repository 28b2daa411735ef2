"""Whole commands beside the first release's, each the best of a few, in turns.

python benchmarks/command.py [lab] [ensemble]
"""

import re
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from common import digitiser
from release import CHECKOUT, python_in, timed_fit, unpack_release

import qtml
from qtml.physics.models.rabi import paper_device

REPEATS = 2


def nothing_to_add(shots):
    """Raw and coloured, with no further flaw. Seed 0 will not do: by chance its noise passes for a drift."""
    return qtml.simulate(paper_device(), shots, defects=digitiser(0.33), step=0.005, trajectories=0, seed=1)


def typical_day(shots):
    """Also a T1, a detuning, SPAM, a gap before the readout, a ring-up of the mean, and a drifting offset."""
    spam = {"preparation_error": 0.02, "readout_error_plus": 0.02, "readout_error_minus": 0.05}
    device = paper_device().with_values(gamma_down=0.04, detuning=0.1, **spam)
    defects = replace(digitiser(0.33), tail=0.04, mean_signal=[0.0, 1.0], offset_drift=0.05)
    return qtml.simulate(device, shots, defects=defects, step=0.005, trajectories=0)


def side_by_side(name, folder, release, config, *options):
    trees = {"release": release, "now": CHECKOUT}
    times = {label: [] for label in trees}
    for repeat in range(REPEATS):
        for label, tree in trees.items():
            times[label].append(timed_fit(tree, config, root := folder / f"{name} {label} {repeat}", *options))
    now, then, added = min(times["now"]), min(times["release"]), list(qtml.Run(root).results.get("added", ()))
    print(f"{name}: {now / then:.2f} of the release's time, {now:.1f} against {then:.1f} s; added {added}", flush=True)


def lab(folder, release):
    path = folder / "shots.h5"
    # The first and smallest one compiles the kernels.
    for make, count in [(nothing_to_add, n) for n in (17_500, 175_000, 1_750_000)] + [(typical_day, 1_750_000)]:
        path.unlink(missing_ok=True)
        qtml.save_shots(replace(make(count), truth=None), path)
        side_by_side(f"{make.__name__}, {count:,} shots", folder, release, "lab.yaml", "--data.path", path)


def ensemble(folder, release):
    """An epoch of the paper's 100 models, with its validation, on a sixth of its shots. The recipe has up to 20."""
    options, times = ("--data.shots", 300_000, "--trainer.max_epochs", 3, "--trainer.default_root_dir", folder), []
    for tree in (release, CHECKOUT):
        printed = python_in(tree, "-m", "qtml", "fit", "--config", "configs/paper/sde.yaml", *options)
        times.append(min(map(float, re.findall(r"shots in ([\d.]+) s", printed))))
    print(f"paper's ensemble: {times[0] / times[1]:.2f} times faster, {times[1]} against {times[0]} s an epoch")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        first_release, parts = unpack_release(scratch), {part.__name__: part for part in (lab, ensemble)}
        for chosen in sys.argv[1:] or parts:
            parts[chosen](Path(scratch), first_release)
