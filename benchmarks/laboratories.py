"""How often lab.yaml's fit is right, on laboratories drawn at random from an independent simulator.

    python benchmarks/laboratories.py mixed mixed.jsonl     # flaws of all kinds, mixed
    python benchmarks/laboratories.py clean clean.jsonl     # no flaw; `clean-t1` also gives a T1

Each fit adds a line to the file, so a run can be stopped and resumed. To measure another version of qtml on the same
draws, put its folder on PYTHONPATH. `--against FILE` then compares the errors with that version's.
"""

import argparse
import inspect
import json
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
from lab import FLUX_RATE, Lab

import qtml

NAMES = ("omega_r", "gamma_d", "eta")
SHOTS = 20_000


def draw(seed):
    """A laboratory, and what it knows of its qubit. It has about seven of these flaws."""
    rng = np.random.default_rng([seed, 99])

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def sign():
        return float(rng.choice([-1, 1]))

    lab, known = Lab(sign() * between(1.5, 8), between(0.6, 2.5), between(0.15, 0.6), mirrored=sign() > 0), {}
    relaxation, excited, size = 1 / between(8, 80), rng.uniform(0, 0.1), abs(lab.omega_r)
    flaws = [
        (0.6, {"gamma_down": relaxation * (1 - excited), "gamma_up": relaxation * excited}),
        (0.3, {"gamma_phi": 1 / between(8, 80)}),
        (0.5, {"detuning": sign() * between(0.05, 0.8)}),
        (0.2, {"omega_y": sign() * size * between(0.03, 0.5)}),
        (0.15, {"rabi_spread": size * between(0.01, 0.05)}),
        (0.1, {"detuning_spread": between(0.1, 0.6)}),
        (0.1, {"telegraph": between(0.2, 0.7)}),
        (0.7, {"preparation_error": rng.uniform(0, 0.06), "readout_errors": tuple(rng.uniform(0, [0.04, 0.08]))}),
        (0.25, {"lead": 0.04 * rng.integers(1, 4)}),
        (0.25, {"tail": 0.04 * rng.integers(1, 4)}),
        (0.4, {"idle": rng.uniform(0, 0.4), "ring_down": rng.uniform(0, 0.2)}),
        (0.25, {"stark_phase": sign() * between(0.05, 0.5)}),
        (0.3, {"low_pass": ("butterworth", between(5, 10), int(rng.choice([1, 2])))}),
        (0.5, {"mean_field": between(0.5, 4) * np.exp(2j * np.pi * rng.random()), "ring_up": between(0.1, 0.4)}),
        (0.25, {"spur": between(0.2, 1), "spur_mhz": sign() * between(2, 8), "spur_is_locked": sign() > 0}),
        (0.3, {"offset_spread": between(0.05, 1)}),
        (0.3, {"gain_spread": between(0.005, 0.03)}),
        (0.3, {"phase_spread": between(0.02, 0.1)}),
        (0.3, {"pink": False}),
        (0.15, {"flux_noise": between(0.1, 0.4)}),
        (0.15, {"q_efficiency": rng.uniform(0.5, 0.95)}),
        (0.15, {"q_efficiency": 0.0, "amplified_angle": rng.uniform(-0.6, 0.6)}),
        (0.15, {"leakage": between(0.005, 0.05), "leaked_signal": rng.uniform(-3, -1.5)}),
        (0.2, {"edge": between(0.01, 0.06)}),
        (0.1, {"droop": between(0.005, 0.03)}),
        (0.1, {"blank": between(0.002, 0.03)}),
    ]
    for chance, values in flaws:
        if rng.random() < chance:
            vars(lab).update(values)
    if lab.gamma_phi or lab.flux_noise:
        known["t2"] = [ramsey_time(lab) * (1 + 0.05 * rng.normal()), 0.05 * ramsey_time(lab)]
    if lab.gamma_down and rng.random() < 0.2:  # A third of these were measured with the tone off, and are too long.
        t1 = rng.choice([1, 1, 3]) / relaxation
        known["t1"] = [t1 * (1 + 0.05 * rng.normal()), 0.05 * t1]
    return lab, known


def ramsey_time(lab):
    """When the coherence of the undriven qubit has fallen to 1/e."""
    t = np.geomspace(0.1, 1000, 2000)
    wandering = (lab.flux_noise / FLUX_RATE) ** 2 * (FLUX_RATE * t - 1 + np.exp(-FLUX_RATE * t))
    decay = (lab.gamma_phi + (lab.gamma_up + lab.gamma_down) / 2) * t + wandering + (lab.detuning_spread * t) ** 2 / 2
    return float(np.interp(1, decay, t))


def fair_ranges(lab):
    """What counts as right. A droop leaves no one Ω_R, and Γ_d may hold the dephasing by flux noise and leakage."""
    most = lab.gamma_d + lab.flux_noise**2 * FLUX_RATE / (FLUX_RATE**2 + lab.omega_r**2) + lab.leakage / 2
    omega = sorted([lab.omega_r, lab.omega_r * (1 - lab.droop * lab.duration / (1 + lab.duration))])
    return [omega, [lab.gamma_d, most], [lab.eta * lab.gamma_d / most, lab.eta]]


def fit(lab, known, seed, shots):
    """What lab.yaml does, as far as this version of qtml can."""
    options = {"extend": True, "known": known or None}
    options = {name: x for name, x in options.items() if name in inspect.signature(qtml.SDELearner.__init__).parameters}
    records = qtml.load_shots(lab.shots(shots, seed))
    learner, began = qtml.SDELearner(qtml.RabiModel(free=["spam"]), **options), time.process_time()
    line = {"seed": seed, "truth": fair_ranges(lab)}
    with tempfile.TemporaryDirectory() as root:
        try:
            results = qtml.fit(records, learner, root=root, logger=False, enable_progress_bar=False).results
        except (ValueError, ArithmeticError) as error:
            return line | {"parameters": [{}] * 3, "failed": [repr(error)], "added": [], "invented": [], "seconds": 0}
    added = results.get("added", {})
    return line | {
        "parameters": [results["parameters"][name] for name in NAMES],
        "failed": [name for name, check in results["checks"].items() if not check["passed"]],
        "misfit": results["checks"].get("nothing unexplained", {}).get("p_value"),
        "added": list(added),
        "invented": [name for name, term in added.items() if term["family"] == "model" and not getattr(lab, name, 0)],
        "seconds": time.process_time() - began,
    }


def read(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def table(lines, key, missing=np.nan):
    return np.array([[entry.get(key, missing) for entry in line["parameters"]] for line in lines], float)


def total_errors(lines):
    return np.hypot(table(lines, "stderr"), table(lines, "systematic", 0))


def pulls_of(lines):
    values, (least, most) = table(lines, "value"), np.array([line["truth"] for line in lines]).transpose(2, 0, 1)
    return (values - values.clip(least, most)) / total_errors(lines)


def summarize(lines, others):
    least, most = np.array([line["truth"] for line in lines]).transpose(2, 0, 1)
    low, high = table(lines, "interval", [np.nan] * 2).transpose(2, 0, 1)
    covered, pulls = (low <= most) & (least <= high), pulls_of(lines)
    failed = np.array([bool(line["failed"]) for line in lines])
    print(f"{len(lines)} fits, of {np.median([line['seconds'] for line in lines]):.0f} CPU seconds in the median")
    print(f"95% intervals that cover {', '.join(NAMES)}: {(100 * covered.mean(0)).round(1)}%")
    print(f"off by over 4 errors with no failed check: {((np.abs(pulls) > 4).any(1) & ~failed).mean():.1%}")
    print(f"with a failed check: {failed.mean():.1%}")
    print(f"with a misfit: {np.mean(np.array([line.get('misfit') for line in lines], float) < 0.004):.1%}")
    print(f"with any term added: {np.mean([bool(line['added']) for line in lines]):.1%}")
    print(f"with a term of the model that is not there: {np.mean([bool(line['invented']) for line in lines]):.1%}")
    if others:
        shared = min(len(lines), len(others))
        ratios = total_errors(lines[:shared]) / total_errors(others[:shared])
        for name, percentile in (("median", 50), ("ninth decile", 90), ("largest", 100)):
            print(f"total error / the other version's, {name}: {np.nanpercentile(ratios, percentile, axis=0).round(2)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=["mixed", "clean", "clean-t1"])
    parser.add_argument("out", type=Path)
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="The first seed.")
    parser.add_argument("--shots", type=int, default=SHOTS)
    parser.add_argument("--duration", type=float, default=Lab.duration, help="Of the longest shots, in µs.")
    parser.add_argument("--against", type=Path)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for seed in range(arguments.first + len(read(arguments.out)), arguments.first + arguments.fits):
        lab, known = draw(seed) if arguments.kind == "mixed" else (Lab(mirrored=seed % 2 == 1), {})
        if arguments.kind == "clean-t1":
            known = {"t1": [1000.0, 100.0]}
        lab.duration = arguments.duration
        line = fit(lab, known, seed, arguments.shots)
        with arguments.out.open("a") as file:
            print(json.dumps(line), file=file)
    summarize(read(arguments.out), arguments.against and read(arguments.against))


if __name__ == "__main__":
    main()
