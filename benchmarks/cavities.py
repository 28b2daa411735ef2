"""Cavities from lab.yaml's fit alone, and the cost of large systems.

python benchmarks/cavities.py [random] [reduced] [command] [large] [three]
"""

import json
import logging
import math
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from cavity_lab import CavityLab
from common import quiet_fit, seconds_of, total_pulls
from lab import Lab
from release import CHECKOUT, python_in, timed_fit, unpack_release

import qtml
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.passes import run_steps
from qtml.shots.batch import batches

NAMES = ("omega_r", "gamma_d", "eta", "chi", "kappa")
# The seconds for each bin of a pass of the first release, with the values given and no calibration to differentiate.
RELEASE_PASS = """
import json, sys, timeit, qtml
from qtml.data.batch import batches
from qtml.data.detector import Calibration
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood

model = qtml.CavityModel(fock_states=4).with_values(**json.loads(sys.argv[1]))
shots = qtml.simulate(qtml.RabiModel(), 30_000, step=0.04, trajectories=0)
likelihood = Likelihood(Hypothesis(model, Calibration.identity(2), 0.04), model.free)
train = list(batches(shots))
print(min(timeit.repeat(lambda: likelihood.totals(train, "joint"), number=1, repeat=2)) / shots.length.sum())
"""


def draw(seed):
    rng = np.random.default_rng([seed, 7])

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    omega_r, chi = (float(rng.choice([-1, 1])) * size for size in (between(1.4, 8), math.tau * between(0.3, 1)))
    device = omega_r, between(0.6, 1.6), between(0.15, 0.5), chi, math.tau * between(0.5, 5)
    return CavityLab(*device, pole=rng.uniform(0.1, 0.5), mirrored=rng.random() < 0.5)


def show(label, shots, model, truth):
    began = time.perf_counter()
    results = quiet_fit(shots, model).results
    failed = [name for name, check in results["checks"].items() if not check["passed"]]
    print(f"{label}: {time.perf_counter() - began:.0f} s, pulls {total_pulls(results, truth).round(1)}", end=", ")
    print(f"added {list(results.get('added', ()))}, failed {failed}, {results.get('reduction')}", flush=True)


def random():
    for seed in range(100, 110):
        lab = draw(seed)
        label = f"κ/2π = {lab.kappa / math.tau:.2f} MHz, χ/2π = {lab.chi / math.tau:+.2f} MHz"
        show(label, lab.shots(20_000, seed), None, {name: getattr(lab, name) for name in NAMES})


def reduced():
    """A pass for the scores at dimension 8, and the optimum, with the reduced filter and with the whole one."""
    shots = qtml.load_shots(CavityLab().shots(30_000))
    run = quiet_fit(shots, qtml.CavityModel(fock_states=4), split=(1, 0, 0))
    small, results = run.learner.fitted_hypothesis(), run.results
    whole, free = replace(small, space=None), run.learner.fitter.free
    train = list(batches(shots))
    times = [seconds_of(lambda h=h: Likelihood(h, free).totals(train, "joint")) for h in (small, whole)]
    print(f"{len(small.space)} numbers against 64: {times[1] / times[0]:.1f} times faster, {times[0]:.2f} s a pass")
    with tempfile.TemporaryDirectory() as folder:
        values = json.dumps({name: small.model.values[name] for name in NAMES})
        printed = python_in(unpack_release(folder), "-c", RELEASE_PASS, values)
    print(f"{float(printed.split()[-1]) * shots.length.sum() / times[0]:.1f} times faster than the first release")
    optima = [run_steps(climb(h, free, shots, "joint", 30, 0.005))[0].vector(NAMES) for h in (small, whole)]
    errors = np.array([results["parameters"][name]["stderr"] for name in NAMES])
    print(f"the optima differ by {(np.abs(optima[0] - optima[1]) / errors).round(3)} errors; {results['reduction']}")


def sweep_of(lab):
    """Two powers of the tone, with 4,000 shots each."""
    parts = [replace(lab, gamma_d=rate, duration=2.0).shots(4000, seed) for seed, rate in enumerate((0.6, 1.2))]
    arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[0] if np.ndim(parts[0][key])}
    return parts[0] | arrays | {"condition": np.repeat([0.6, 1.2], 4000)}


def command():
    """The whole commands with lab.yaml on raw files, beside those for a plain qubit."""
    qubit, cavity, vary = Lab(1.395, 1.176, 0.1469), CavityLab(), ["--model.vary", "[gamma_d]"]
    named = ["--model.device_model", "qtml.CavityModel"]

    def seconds(arrays, *options):
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "shots.npz"), **arrays)
            return min(timed_fit(CHECKOUT, "lab.yaml", folder, "--data.path", path, *options) for _ in range(2))

    for label, make, options in (("40,000 shots", lambda lab: lab.shots(40_000), []), ("a sweep", sweep_of, vary)):
        plain, arrays = seconds(make(qubit), *options), make(cavity)
        unasked, asked = seconds(arrays, *options) / plain, seconds(arrays, *options, *named) / plain
        print(f"{label}: a qubit {plain:.1f} s; a cavity {unasked:.1f} times that, and {asked:.1f} as a CavityModel")


def large():
    for fock_states, chi in ((12, -1.5), (16, -1.2)):
        lab = CavityLab(math.pi, 1.176, 0.4, chi, fock_states=fock_states + 4)
        model, truth = qtml.CavityModel(fock_states=fock_states), {name: getattr(lab, name) for name in NAMES}
        show(f"dimension {2 * fock_states}", lab.shots(30_000), model, truth)


def three_qubits(parameters):
    hamiltonian = "omega_1/2 * XII + omega_2/2 * IXI + omega_3/2 * IIX + zz_12/4 * ZZI + zz_23/4 * IZZ"
    measured = [
        {"operator": f"sqrt(gamma_{q}/2) * {z}", "efficiency": f"eta_{q}"}
        for q, z in enumerate(["ZII", "IZI", "IIZ"], 1)
    ]
    return qtml.SumModel(parameters, hamiltonian, measured, qubits=3)


def three():
    truth = {"omega_1": 1.4, "omega_2": 2.1, "omega_3": 3.0, "zz_12": 0.9, "zz_23": -0.6}
    truth |= {"gamma_1": 1.2, "gamma_2": 0.8, "gamma_3": 1.0, "eta_1": 0.3, "eta_2": 0.4, "eta_3": 0.25}
    starts = {
        "omega": {"value": 5.0, "scan": "frequency"},
        "zz": {"value": 0.0, "scan": "frequency"},
        "gamma": {"value": 0.3, "low": 0},
        "eta": {"value": 0.5, "low": 0, "high": 1, "unit": ""},
    }
    shots = qtml.simulate(three_qubits(truth), 30_000, qtml.Protocol(max_duration=4.0, channels=3), step=0.004)
    show("three qubits", shots, three_qubits({name: starts[name.partition("_")[0]] for name in truth}), truth)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (random, reduced, command, large, three)}
    for name in sys.argv[1:] or parts:
        parts[name]()
