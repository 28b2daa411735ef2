"""Seeded fits of every kind, against their stored results: the net for a change that must not move a number.

    python benchmarks/reference_fits.py [CASE ...]            compare; the exit status says whether all agree
    python benchmarks/reference_fits.py --store [CASE ...]    after a change that is meant to move them

The test suite runs the cases in `QUICK`. The shots come from simulators that share no code with qtml.
"""

import json
import math
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import qtml

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.cavity_lab import CavityLab
from benchmarks.lab import Lab, telegraph

STORED = Path(__file__).with_suffix(".json")
AGREEMENT = 0.02  # Of a value, in its statistical errors.
ERROR_AGREEMENT = 0.05  # Of an error, as a share of it.

SHORT = Lab(duration=2.0)
FLAWED = replace(SHORT, detuning=0.6, readout_errors=(0.03, 0.07), mean_field=3j, tail=0.08, spur=1.0, mirrored=True)
DRIFTING = replace(FLAWED, gamma_down=0.05, offset_spread=0.1, phase_spread=0.05, rabi_spread=0.15, spur=0.0)


def as_lab_yaml(**options):
    return qtml.SDELearner(qtml.RabiModel(free=["spam"]), **{"extend": True} | options)


def sweep():
    rates = (0.5, 1.0, 2.0)
    parts = [replace(SHORT, gamma_d=rate, mean_field=2j * rate).shots(3000, seed) for seed, rate in enumerate(rates)]
    shots = {key: np.concatenate([part[key] for part in parts]) for key in parts[0] if key != "dt"}
    return shots | {"dt": SHORT.dt, "condition": np.repeat(rates, 3000)}, as_lab_yaml(vary=["gamma_d"])


def jumps():
    model = qtml.RabiModel(0.0, gamma_up=0.1, gamma_down=0.1, fixed=["omega_r"], free=["relaxation"])
    shots, _ = telegraph(600, 200, level=1.0, up=0.05, down=0.15, pole=0.3)
    return shots, qtml.SDELearner(model, "record", extend=True), qtml.Detector(delay=0.0)


def long_record():
    lab = Lab(duration=4000.0, one_duration=True, preparations=("+z",), axes="")
    return lab.shots(2), qtml.SDELearner(objective="record", extend=True)


def cavity():
    lab = CavityLab(3.0, 1.5, 0.6, chi=6.0, kappa=7.0, duration=2.0, readout_errors=(0.02, 0.05), mirrored=True)
    return lab.shots(5000), as_lab_yaml()


CASES = {
    "clean": lambda: (SHORT.shots(8000), as_lab_yaml()),
    "flawed": lambda: (FLAWED.shots(12_000), as_lab_yaml(known={"t1": [200.0, 20.0]})),
    "coloured": lambda: (replace(SHORT, low_pass=("butterworth", 7.5, 2)).shots(8000), as_lab_yaml()),
    "cavity": cavity,
    "sweep": sweep,
    "jumps": jumps,
    "long record": long_record,
    "outcome": lambda: (replace(SHORT, detuning=0.6).shots(12_000), as_lab_yaml(objective="outcome", extend=False)),
    "medium": lambda: (DRIFTING.shots(60_000), as_lab_yaml()),
    "large": lambda: (replace(DRIFTING, duration=1.2).shots(850_000), as_lab_yaml()),
}
QUICK = ("clean", "flawed", "sweep", "jumps", "long record", "outcome")


def fitted(case):
    """The terms, the verdict of each check, and each parameter's value with its statistical and systematic error."""
    arrays, learner, *detector = CASES[case]()
    shots, options = qtml.load_shots(arrays, time_unit="us"), {"logger": False, "enable_progress_bar": False}
    with tempfile.TemporaryDirectory() as root:
        results = qtml.fit(shots, learner, detector=next(iter(detector), None), root=root, **options).results
    return {
        "added": list(results.get("added", ())),
        "checks": {name: check["passed"] for name, check in results["checks"].items()},
        "parameters": {
            name: [float(f"{entry[key]:.7g}") for key in ("value", "stderr", "systematic")]
            for name, entry in results["parameters"].items()
            if "stderr" in entry
        },
    }


def differences(found, stored):
    """In words. A check that is newer than the stored results must pass."""
    lines = []
    if set(found["added"]) != set(stored["added"]):
        lines.append(f"added {found['added']}, not {stored['added']}")
    for name in {*found["checks"], *stored["checks"]}:
        if found["checks"].get(name) != stored["checks"].get(name, True):
            lines.append(f"check {name}: {found['checks'].get(name)}")
    for name, (value, stderr, systematic) in stored["parameters"].items():
        new, *errors = found["parameters"].get(name, [math.inf] * 3)
        if abs(new - value) > AGREEMENT * stderr:
            lines.append(f"{name} moved by {(new - value) / stderr:+.3f} σ")
        for label, now, then in (
            ("statistical", errors[0], stderr),
            ("total", math.hypot(*errors), math.hypot(stderr, systematic)),
        ):
            if abs(now / then - 1) > ERROR_AGREEMENT:
                lines.append(f"the {label} error of {name} changed by {now / then - 1:+.1%}")
    return lines


def largest_shift(found, stored):
    both = found["parameters"].keys() & stored["parameters"].keys()
    return max(abs(found["parameters"][n][0] - stored["parameters"][n][0]) / stored["parameters"][n][1] for n in both)


def main(arguments):
    stored, agree = json.loads(STORED.read_text()) if STORED.exists() else {}, True
    for case in [word for word in arguments if word != "--store"] or CASES:
        began = time.process_time()
        found = fitted(case)
        print(f"{case}: {time.process_time() - began:.0f} s of CPU; added {found['added']}", flush=True)
        if "--store" in arguments:
            stored[case] = found
            lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in stored.items())
            STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        else:
            lines = differences(found, stored[case])
            print(f"largest shift {largest_shift(found, stored[case]):.1g} σ", *lines, sep="\n  ", flush=True)
            agree &= not lines
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
