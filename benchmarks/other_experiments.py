"""Long records, strong measurement and live filtering.

python benchmarks/other_experiments.py [coverage] [levels] [long] [stream]
"""

import logging
import resource
import sys
import time

import numpy as np
from common import quiet_fit, seconds_of, total_pulls
from lab import Lab, telegraph

import qtml

LONG = {"preparations": ("+z",), "axes": "", "one_duration": True}


def fit_jumps(shots):
    """As configs/jumps.yaml does."""
    model = qtml.RabiModel(0.0, gamma_up=0.1, gamma_down=0.1, fixed=["omega_r"], free=["relaxation"])
    return quiet_fit(shots, qtml.SDELearner(model, objective="record", extend=True), detector=qtml.Detector(delay=0.0))


def coverage():
    """One record or ten, of 8,000 µs in all."""
    jumping = {"omega_r": 0.0, "gamma_d": 10.0, "gamma_down": 0.045, "gamma_up": 0.005}
    for device, fit, names in (
        ({}, quiet_fit, ("omega_r", "gamma_d", "eta")),
        (jumping, fit_jumps, ("gamma_up", "gamma_down", "measurement_rate")),
    ):
        covered, failed = [], 0
        for seed in range(100):
            count = 10 if seed % 2 else 1
            lab = Lab(**device, **LONG, duration=8000 / count, mirrored=seed % 4 > 1)
            results = fit(qtml.load_shots(lab.shots(count, seed), time_unit="us")).results
            entries, truth = (
                results["parameters"] | results["derived"],
                vars(lab) | {"measurement_rate": lab.eta * lab.gamma_d},
            )
            intervals = [entries[name].get("interval", (np.nan, np.nan)) for name in names]
            covered.append([low <= truth[name] <= high for name, (low, high) in zip(names, intervals, strict=True)])
            failed += not all(check["passed"] for check in results["checks"].values())
        print(f"{names} are covered in {np.sum(covered, 0)} of 100 fits; {failed} fail a check", flush=True)


def markov_filter(x, first, level, up, down, dt):
    """P(excited) in each bin of a hidden Markov chain with the true parameters, given the samples up to it."""
    p, found = first.astype(float), np.empty(x.shape)
    for t, sample in enumerate(x.T):
        odds = np.exp((-2 * level * sample.astype(float)).clip(-600, 600))
        found[:, t] = p * odds / (p * odds + (1 - p))
        p = found[:, t] * (1 - down * dt) + (1 - found[:, t]) * up * dt
    return found


def levels():
    """400 shots of 1,000 bins. The sign is judged at each bin's end, or with sharp jumps at its start."""
    for sharp in (True, False):
        for level in (0.1, 0.3, 1, 2, 3, 5, 10):
            arrays, z = telegraph(400, 1000, level, 0.02, 0.2, sharp=sharp)
            shots = qtml.load_shots(arrays, time_unit="us")
            run = fit_jumps(shots)
            pulls = total_pulls(run.results, {"gamma_up": 0.02, "gamma_down": 0.2, "measurement_rate": level**2 / 0.2})
            # Within a bin that holds a jump, the state at its end is the next bin's.
            excited = (z if sharp else np.where(np.abs(z) > 1 - 1e-9, z, np.roll(z, -1, 1)))[:, :-1] < 0
            ours = run.learner.trajectories(shots)[:, 1:-1, 2] < 0
            theirs = markov_filter(arrays["record"], arrays["preparation"] == "e", level, 0.02, 0.2, 0.1)[:, :-1] > 0.5
            wrong = [f"{(each != excited).mean():.5f}" for each in (ours, theirs)]
            failed = [name for name, check in run.results["checks"].items() if not check["passed"]]
            print(f"sharp {sharp}, ±{level}σ: pulls {pulls.round(1)}, wrong sign {wrong}, failed {failed}", flush=True)


def long():
    """Run it alone, for the memory. The record is 50 simulated ones end to end, and its joins are no matter here."""
    quiet_fit(qtml.load_shots(Lab().shots(2000), time_unit="us"))
    parts = [Lab(**LONG, duration=8000.0).shots(1, seed)["record"][0] for seed in range(50)]
    record = qtml.load_shots(np.concatenate(parts), dt=0.04)
    del parts
    began = time.perf_counter()
    run = quiet_fit(record)
    own, began = time.perf_counter() - began, time.perf_counter()
    run.learner.trajectories(record)
    print(f"its trajectory: {time.perf_counter() - began:.1f} s")
    print(f"one record of 10⁷ bins: {own:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
    shots = qtml.load_shots(Lab().shots(200_000), time_unit="us")
    print(f"{own / seconds_of(lambda: quiet_fit(shots), 1):.2f} times the time for as many bins in short shots")


def stream():
    for label, lab in (("white", Lab()), ("coloured", Lab(low_pass=("butterworth", 7.5, 1)))):
        shots = qtml.load_shots(lab.shots(5000), time_unit="us")
        live, samples = quiet_fit(shots).learner.stream("+z"), shots.packed_samples()[:1000]
        for part in (samples, samples[:1]):
            each = seconds_of(lambda live=live, part=part: [live.update(part) for _ in range(200)], 10) / 200
            print(f"{label} noise, {len(part):,} bin(s): {1e6 * each:.1f} µs")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (long, stream, levels, coverage)}
    for name in sys.argv[1:] or parts:
        parts[name]()
