"""Records of jumps with flaws: the figures of docs/jumps.md.

python benchmarks/jumps.py [rows] [noise] [coverage] [speed] [picture]
python benchmarks/jumps.py dot FILE     a real sweep of a quantum dot, beside hmmlearn
"""

import logging
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import quiet_fit, total_pulls
from jump_records import DT, FOUR, THREE, TWO, Sensor, gate_sweep

import qtml

BINS, SEEDS = 60_000, range(100, 110)
RATES = ["gamma_up", "gamma_down"]
TRANSMON = Sensor(((0, 0.01, 0), (0.1, 0, 0.005), (0, 0.2, 0)), (1, -1 + 1j, -1 - 1j), ring_up=4, sharp=False)


def fit_jumps(arrays, vary=None, **options):
    """As configs/jumps.yaml does."""
    model = qtml.RabiModel(0.0, gamma_up=0.1, gamma_down=0.1, fixed=["omega_r"], free=["relaxation"])
    learner = qtml.SDELearner(model, objective="record", extend=True, vary=vary)
    return quiet_fit(qtml.load_shots(arrays, time_unit="us"), learner, detector=qtml.Detector(delay=0.0), **options)


def failed(results):
    return [name for name, check in results["checks"].items() if not check["passed"]]


def covered(results, truth):
    entries = results["parameters"] | results["derived"]
    intervals = [entries.get(name, {}).get("interval", (np.nan, np.nan)) for name in truth]
    return [low <= true <= high for true, (low, high) in zip(truth.values(), intervals, strict=True)]


def traced(sensor, bins=BINS):
    return lambda seed: (sensor.trace(bins, seed)[0], sensor.truth())


ROWS = {
    "one level twice as noisy": lambda seed: (
        Sensor(noise=(1, 2)).trace(BINS, seed)[0],
        Sensor().truth() | {"noise_g": 0.02, "noise_e": 0.04},
    ),
    "three levels": traced(Sensor(THREE, (0, 3, 3.5 + 2j))),
    "four levels": traced(Sensor(FOUR, (0, 4, 7, 10), sharp=False)),
    "readout of g, e and f": lambda seed: (
        TRANSMON.readout(3000, 40, seed=seed)[0],
        TRANSMON.truth() | {"preparation_error": 0.03},
    ),
    "a sweep of the population": lambda seed: gate_sweep((0.03, 0.2, 0.4, 0.7, 0.9), slope=3.0, seed=seed),
    "a drift of twice the distance": traced(Sensor(drift=6.0)),
    "a drift, and a weak signal": traced(Sensor(((0, 0.002), (0.018, 0)), (0, 0.8 + 0j), drift=0.4), 200_000),
    "hum": traced(Sensor(hum=1.0)),
    "jumps in 1/f noise": traced(Sensor(flicker=0.7)),
    "counts": traced(Sensor(signals=(0.2, 3), kind="counts")),
    "bits": traced(Sensor(signals=(0.05, 0.95), kind="bits")),
    "gaps": traced(Sensor(missing=0.1, pole=0.4)),
    "a handful of jumps": traced(Sensor(((0, 0.001), (0.003, 0)), (0, 6)), 60_000),
}


def rows(*chosen):
    for name in chosen or ROWS:
        pulls, hits, flagged, began = [], [], [], time.process_time()
        for seed in SEEDS:
            arrays, truth = ROWS[name](seed)
            results = fit_jumps(arrays, RATES if "condition" in arrays else None).results
            pulls.append(total_pulls(results, truth))
            hits += covered(results, truth)
            flagged += failed(results)
        seed, worst = np.unravel_index(np.abs(np.nan_to_num(pulls, nan=np.inf)).argmax(), np.shape(pulls))
        print(
            f"{name}: largest pull {pulls[seed][worst]:+.1f} ({list(truth)[worst]}, seed {SEEDS[seed]}), "
            f"r.m.s. {np.sqrt(np.nanmean(np.square(pulls))):.2f}, {sum(hits)} of {len(hits)} covered, "
            f"failed {flagged}, {(time.process_time() - began) / len(SEEDS):.1f} s a fit",
            flush=True,
        )


def noise():
    """1/f noise of 0.5 to 2 times the white noise, and no jumps."""
    sensors = (Sensor(signals=(0, 0), flicker=(0.5, 1, 2)[seed % 3]) for seed in SEEDS)
    verdicts = [failed(fit_jumps(s.trace(BINS, seed)[0]).results) for s, seed in zip(sensors, SEEDS, strict=True)]
    print(f"no two-level system was found in {verdicts.count(['qubit signal'])} of {len(verdicts)}", flush=True)


def mixed_sensor(rng):
    """Each flaw is drawn by itself, so most sensors have several."""

    def maybe(chance, low, high):
        return rng.uniform(low, high) if rng.random() < chance else 0.0

    has_third, distance = rng.random() < 0.3, rng.uniform(2.5, 7)
    rates = np.array(THREE if has_third else TWO) * rng.uniform(0.5, 2)
    kind = rng.choice(["voltage", "counts", "bits"], p=[0.8, 0.2, 0] if has_third else [0.75, 0.12, 0.13])
    sensor = Sensor(tuple(map(tuple, rates)), kind=kind, sharp=rng.random() < 0.5, missing=maybe(0.3, 0.001, 0.1))
    if kind == "counts":
        return replace(sensor, signals=(rng.uniform(0.05, 1), distance + 1, 3 * distance + 3)[: len(rates)])
    if kind == "bits":
        return replace(sensor, signals=(rng.uniform(0, 0.15), rng.uniform(0.8, 1)))
    third = distance + (rng.uniform(2, 4) * np.exp(1j * rng.uniform(-1.5, 1.5)) if rng.random() < 0.5 else 3.5)
    signals = np.array([0, distance, third])[: len(rates)] * (-1) ** rng.integers(2)
    noise = (1, 1 + maybe(0.5, -0.3, 1), 1 + maybe(0.5, 0, 0.5))
    slow = {"drift": maybe(0.35, 0.3, 5), "hum": maybe(0.35, 0.3, 2), "period": rng.uniform(30, 900)}
    return replace(sensor, signals=tuple(signals), noise=noise, pole=maybe(0.3, 0.1, 0.6), **slow)


def coverage(first="3000", count="100"):
    hits, flagged, silent = {}, 0, 0
    for seed in range(int(first), int(first) + int(count)):
        sensor = mixed_sensor(np.random.default_rng(seed))
        results, truth = fit_jumps(sensor.trace(40_000, seed)[0]).results, sensor.truth()
        for name, hit in zip(truth, covered(results, truth), strict=True):
            hits.setdefault(name, []).append(hit)
        is_off = not np.abs(total_pulls(results, truth)).max() < 4
        flagged, silent = flagged + bool(failed(results)), silent + (is_off and not failed(results))
        if is_off or failed(results):
            print(f"  seed {seed}: pulls {total_pulls(results, truth).round(1)}, failed {failed(results)}", flush=True)
    print(", ".join(f"{name} {sum(each)} of {len(each)}" for name, each in hits.items()))
    print(f"{flagged} fail a check; {silent} are over 4 σ off and fail none", flush=True)


def speed(*chosen):
    """The whole fit's CPU time against hmmlearn's, with its default start and tolerance and the number of levels."""
    from hmmlearn.hmm import GaussianHMM, PoissonHMM

    options, plain = {"n_iter": 200, "random_state": 0}, Sensor(((0, 0.02), (0.2, 0)), (1, -1), sharp=False)
    cases = {
        "plain": (plain, 10**7, GaussianHMM(2, "tied", **options)),
        "coloured": (replace(plain, pole=0.5), 10**7, GaussianHMM(2, "tied", **options)),
        "three levels": (Sensor(THREE, (0, 3, 3.5 + 2j)), 10**6, GaussianHMM(3, "full", **options)),
        "counts": (Sensor(signals=(0.2, 3), kind="counts"), 10**6, PoissonHMM(2, **options)),
    }
    for name in chosen or cases:
        sensor, bins, theirs = cases[name]
        fit_jumps(sensor.trace(20_000)[0])  # Loads the kernels.
        arrays, began = sensor.trace(bins)[0], time.process_time()
        results = fit_jumps(arrays).results
        ours, began = time.process_time() - began, time.process_time()
        x = arrays["record"].reshape(-1, 1)
        theirs.fit(x.astype(int) if sensor.kind == "counts" else (x + 0.3).view(float) / 0.02)
        seconds, leaving = time.process_time() - began, np.sort(1 - theirs.transmat_.diagonal()) / DT
        print(f"{name}, {bins:,} bins: {seconds / ours:.1f} times as fast, {ours:.1f} against {seconds:.0f} s")
        print(f"  qtml's pulls {total_pulls(results, sensor.truth()).round(1)}")
        print(f"  hmmlearn's rates of leaving {leaving.round(3)} for {np.sort(np.sum(sensor.rates, 1))}", flush=True)


def dot(path):
    """Both fit all the records. hmmlearn takes each condition alone, and its higher level is the ground state."""
    from hmmlearn.hmm import GaussianHMM
    from matplotlib.figure import Figure

    arrays = dict(np.load(path))
    entries = fit_jumps(arrays, RATES, split=(1, 0, 0)).results["parameters"]
    figure, conditions, theirs = Figure((5.6, 3.2), layout="constrained"), np.unique(arrays["condition"]), []
    for condition in conditions:
        records = arrays["record"][arrays["condition"] == condition].astype(float)
        chain = GaussianHMM(2, "tied", n_iter=200, random_state=0)
        ground = int(chain.fit(records.reshape(-1, 1), [records.shape[1]] * len(records)).means_.argmax())
        theirs.append([chain.transmat_[i, 1 - i] / arrays["dt"] for i in (ground, 1 - ground)])
    panel = figure.subplots()
    for name, colour, other in zip(RATES, ("#0072b2", "#d55e00"), np.transpose(theirs), strict=True):
        values, errors = (
            1e3 * np.array([entries[f"{name}[{c:g}]"][key] for c in conditions]) for key in ("value", "stderr")
        )
        panel.errorbar(conditions, values, errors, fmt="o", color=colour, label=name)
        panel.plot(conditions + 0.003, 1e3 * other, "x", color="grey", label="hmmlearn" if name == RATES[1] else None)
        print(
            name,
            *(f"{v:.1f} ± {e:.1f} ({1e3 * x:.1f})" for v, e, x in zip(values, errors, other, strict=True)),
            sep=" | ",
        )
    panel.set(xlabel="gate setting", ylabel="rate (1/ms)", ylim=(0, None))
    panel.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "quantum-dot.png", dpi=110)


def picture():
    from qtml.analysis.experiment_figures import record_figure

    sensor = Sensor(THREE, (0, 5, 9), noise=(1, 1.6, 1), hum=1.0, period=300.0)
    figure = record_figure(fit_jumps(sensor.trace(BINS)[0]).results["jumps"]["record"])
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "three-levels.png", dpi=110)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (rows, noise, coverage, speed, picture)}
    if sys.argv[1:] and not set(sys.argv[1:]) <= parts.keys():
        (parts | {"dot": dot})[sys.argv[1]](*sys.argv[2:])
    else:
        for part in sys.argv[1:] or parts:
            parts[part]()
