"""Whole commands beside the last release's, each the best of a few, in turns.

python benchmarks/command.py [lab] [ranks]
"""

import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from common import digitiser
from release import CHECKOUT, LAST, timed_fit, unpack_release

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


def ranks(folder, _):
    """Two ranks against one, with one thread each, on a million flawed shots."""
    os.environ["OMP_NUM_THREADS"], path = "1", folder / "ranks.h5"
    qtml.save_shots(replace(typical_day(1_000_000), truth=None), path)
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
        release, parts = unpack_release(scratch, LAST), {part.__name__: part for part in (lab, ranks)}
        for chosen in sys.argv[1:] or parts:
            parts[chosen](Path(scratch), release)
