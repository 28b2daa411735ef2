import numpy as np
import pytest

import qtml
from qtml.inference.assessment.assessment import assess
from qtml.inference.device_fit import maximize
from qtml.inference.likelihood.priors import parse_known
from qtml.inference.passes import run_steps
from qtml.inference.plan import Plan
from qtml.inference.thresholds import THRESHOLDS
from qtml.runs.results import as_json


class Fit:
    """A fit from the default start, with its errors and checks."""

    def __init__(self, shots, model=None, detector=None, target="joint", scheme="exact", extend=False, known=None):
        detector, model = detector or (None if shots.calibrated else qtml.Detector()), model or qtml.RabiModel()
        plan = Plan(detector, target, scheme, extend="everything" if extend else "nothing")
        self.hypothesis = maximize(model, shots, plan, parse_known(known, model))
        self.calibration = self.hypothesis.calibration
        self.results = as_json(run_steps(assess(self.hypothesis, shots, plan)))
        self.added = self.results.get("added", {})
        self.parameters = self.results["parameters"]
        self.failed = {name for name, check in self.results["checks"].items() if not check["passed"]}

    def column(self, key):
        return np.array([self.parameters[name][key] for name in ("omega_r", "gamma_d", "eta")])

    def pulls(self, truth):
        """Of Ω_R, Γ_d and η, in total errors."""
        values = [truth.omega_r, truth.gamma_d, truth.eta]
        return (self.column("value") - values) / np.hypot(self.column("stderr"), self.column("systematic"))

    def assert_recovers(self, device):
        """Within 3.5 standard errors, since the suite makes about a hundred such comparisons."""
        for name in self.hypothesis.model.free:
            assert abs(self.parameters[name]["value"] - device.values[name]) < 3.5 * self.parameters[name]["stderr"], (
                name
            )


@pytest.fixture(scope="session")
def fit():
    return Fit


@pytest.fixture
def thresholds(monkeypatch):
    """Changes some of `THRESHOLDS` for one test, such as the sizes of the samples."""

    def change(**values):
        for name, value in values.items():
            assert name in vars(THRESHOLDS)
            monkeypatch.setitem(vars(THRESHOLDS), name, value)

    return change
