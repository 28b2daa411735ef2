import numpy as np
import pytest

import qtml
from qtml.inference.assessment import assess
from qtml.inference.start import maximize


class Fit:
    """A fit from the default start, with its errors and checks."""

    def __init__(self, shots, model=None, detector=None, target="joint", scheme="exact"):
        detector = detector or (None if shots.calibrated else qtml.Detector())
        self.hypothesis = maximize(model or qtml.RabiModel(), shots, detector, target, scheme)
        self.calibration = self.hypothesis.calibration
        self.results = assess(self.hypothesis, shots, target, detector, target != "outcome")
        self.parameters = self.results["parameters"]
        self.failed = {name for name, check in self.results["checks"].items() if not check["passed"]}

    def column(self, key):
        return np.array([self.parameters[name][key] for name in ("omega_r", "gamma_d", "eta")])

    def assert_recovers(self, device):
        """Within 3.5 standard errors, since the suite makes about a hundred such comparisons."""
        for name in self.hypothesis.model.free:
            assert abs(self.parameters[name]["value"] - device.values[name]) < 3.5 * self.parameters[name]["stderr"], (
                name
            )


@pytest.fixture(scope="session")
def fit():
    return Fit
