"""What the statistical benchmarks share."""

import tempfile
import timeit

import numpy as np
from scipy.optimize import brentq

import qtml
from qtml.detector.defects import SUBDIVISIONS
from qtml.inference.assessment.assessment import assess
from qtml.inference.device_fit import maximize
from qtml.inference.passes import run_steps
from qtml.inference.plan import Plan
from qtml.runs.results import as_json

NAMES = ("omega_r", "gamma_d", "eta")
_FOLDER = tempfile.TemporaryDirectory()


def bandwidth_for(lag_one, dt):
    """The bandwidth in MHz of the one-pole amplifier that gives bins this autocorrelation."""
    lags = np.subtract.outer(np.arange(SUBDIVISIONS), np.arange(SUBDIVISIONS))

    def excess(memory):
        return (memory ** np.abs(lags + SUBDIVISIONS)).sum() / (memory ** np.abs(lags)).sum() - lag_one

    return float(-np.log(brentq(excess, 1e-6, 0.999)) * SUBDIVISIONS / (2 * np.pi * dt))


def digitiser(lag_one, dt=0.04):
    """Mirrored, rotated, skewed, scaled, offset, low-passed and quantised to 8 bits."""
    return qtml.Defects(
        bandwidth=bandwidth_for(lag_one, dt),
        mirrored=True,
        angle=2.1,
        skew=0.05,
        gain=[830.0, 910.0],
        offset=[120.0, -45.0],
        bits=8,
    )


def fit(shots, model=None, detector=None):
    """The results of a fit from the default start, with its errors and checks."""
    detector = detector or (None if shots.calibrated else qtml.Detector())
    model = model or qtml.RabiModel(free=[] if shots.calibrated else ["spam"])  # As in sde.yaml and lab.yaml.
    hypothesis = maximize(model, shots, Plan(detector))
    return as_json(run_steps(assess(hypothesis, shots, Plan(detector)))) | {"detector": hypothesis.calibration}


def column(results, key):
    return np.array([results["parameters"][name][key] for name in NAMES])


def pulls(results):
    """(estimate − truth) / standard error."""
    return (column(results, "value") - column(results, "true")) / column(results, "stderr")


def failed(results):
    return [name for name, check in results["checks"].items() if not check["passed"]]


def quiet_fit(shots, model=None, **options):
    """`qtml.fit`, with no log and in a folder that is deleted when Python ends."""
    return qtml.fit(shots, model, root=_FOLDER.name, logger=False, enable_progress_bar=False, **options)


def total_pulls(results, truth):
    """(estimate − truth) / total error, for each name in `truth`; NaN for one that has no error."""
    entries = results["parameters"] | results.get("derived", {})
    found = [entries.get(name, {"value": np.nan}) for name in truth]
    errors = [np.hypot(entry.get("stderr", np.nan), entry.get("systematic", 0)) for entry in found]
    return (np.array([entry["value"] for entry in found], float) - list(truth.values())) / errors


def seconds_of(work, repeats=3):
    """The best of several timings."""
    return min(timeit.repeat(work, number=1, repeat=repeats))
