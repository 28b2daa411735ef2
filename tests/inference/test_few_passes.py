"""A large fit uses each pass for several things. What it finds must be what passes of their own would."""

from dataclasses import replace

import numpy as np
import pytest

import qtml
from qtml.detector.calibration import Calibration
from qtml.inference.assessment import assessment
from qtml.inference.device_fit import DeviceFit
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.passes import run_steps
from qtml.inference.plan import Plan
from qtml.inference.terms.apparatus import Apparatus
from qtml.inference.terms.base import number
from qtml.runs.results import as_json
from qtml.shots.batch import Batch


def test_errors_and_checks_equal_those_from_fresh_passes(device):
    defects = qtml.Defects(gain=[2.0, 3.0], angle=0.4, offset=[0.1, -0.2], bandwidth=8.0)
    shots = qtml.simulate(device.with_values(detuning=0.15), 45_000, qtml.Protocol(max_duration=4.0), defects=defects)
    plan = Plan(qtml.Detector(), extend="everything")
    fit = DeviceFit(qtml.RabiModel(), shots, plan).run(until=lambda fit: fit.step == "assess")
    assert fit.wanted.purpose not in ("errors", "score test")
    found = as_json(fit.run().findings)

    fresh = as_json(run_steps(assessment.assess(fit.climbs[0].hypothesis, shots, plan)))
    assert "detuning" in found["added"] and found["added"].keys() == fresh["added"].keys()
    assert {k: c["passed"] for k, c in found["checks"].items()} == {k: c["passed"] for k, c in fresh["checks"].items()}
    for name in ("omega_r", "gamma_d", "eta"):
        assert found["parameters"][name]["stderr"] == pytest.approx(fresh["parameters"][name]["stderr"], rel=0.01)
        systematic = fresh["parameters"][name]["systematic"]
        assert found["parameters"][name]["systematic"] == pytest.approx(systematic, rel=0.05)


def test_score_of_a_scatter_at_zero_is_half_the_likelihoods_curvature(device, shots):
    batch, scatter, step = Batch.of(shots[:2000]), number("scatter", "omega_r"), 0.02
    plain = Hypothesis(device, Calibration.identity(2), shots.dt)

    def log_likelihood(change):
        moved = replace(plain, model=device.with_values(omega_r=device.values["omega_r"] + change))
        return Likelihood(moved).scores(batch, "joint")[:, 1].numpy()

    above, below = (np.exp(log_likelihood(change) - log_likelihood(0)) for change in (step, -step))
    expected = (above + below - 2) / (2 * step**2)
    probed = replace(plain, apparatus=Apparatus({scatter: 0.0}))
    found = Likelihood(probed, [scatter]).scores(batch, "joint")[:, 2].numpy()
    assert np.corrcoef(found, expected)[0, 1] > 0.98
    assert found.std() == pytest.approx(expected.std(), rel=0.1)
