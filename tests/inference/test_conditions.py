"""Sweeps, and detection of mixed kinds."""

import csv
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import qtml
from benchmarks.lab import Lab

LAB, POWERS = Lab(4.0, 1.0, 0.7, gamma_phi=0.5, duration=2.4), (0.3, 1.0, 3.0)


def joined(labs, count, offsets):
    parts = [lab.shots(count, seed) for seed, lab in enumerate(labs)]
    for part, offset in zip(parts, offsets, strict=True):
        part["record"] += offset
    return {key: np.concatenate([p[key] for p in parts]) if np.ndim(x) else x for key, x in parts[0].items()}


def pull(entry, true):
    return abs(entry["value"] - true) / np.hypot(entry["stderr"], entry["systematic"])


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    arrays = joined([replace(LAB, gamma_d=power) for power in POWERS], 2500, [200j * p**0.5 for p in POWERS])
    shots = qtml.load_shots(arrays | {"condition": np.repeat(POWERS, 2500)}, time_unit="us")
    learner = qtml.SDELearner(extend=True, vary=["gamma_d"])
    return shots, qtml.fit(shots, learner, root=tmp_path_factory.mktemp("sweep"), logger=False)


def test_a_sweep_of_the_power_tells_gamma_phi_from_gamma_d(sweep):
    results = sweep[1].results
    truth = {"gamma_phi": 0.5, "eta": 0.7} | {f"gamma_d[{power:g}]": power for power in POWERS}
    assert max(pull(results["parameters"][name], true) for name, true in truth.items()) < 3
    assert results["parameters"]["gamma_phi"]["interval"][0] > 0.2
    assert "added" not in results
    assert all(check["passed"] for check in results["checks"].values())


def test_the_table_the_csv_and_a_plot_go_by_condition(sweep, tmp_path):
    run = sweep[1]
    assert "condition  gamma_d (1/µs)" in str(run)
    qtml.report(run, export=tmp_path)
    rows = {row["name"]: row for row in csv.DictReader((tmp_path / "parameters.csv").read_text("utf-8").splitlines())}
    assert (float(rows["measurement_rate[3]"]["condition"]), rows["eta"]["condition"]) == (3, "")
    assert (tmp_path / "sweep.pdf").exists()


def test_a_saved_sweep_filters_each_shot_under_its_own_condition(sweep):
    shots, learner = sweep[0][::500], qtml.load_learner(sweep[1].folder)
    states = learner.trajectories(shots)
    for i in (0, len(shots) - 1):
        stream, length = learner.stream(str(shots.preparation[i]), shots.condition[i]), shots.length[i]
        np.testing.assert_allclose(stream.update(shots.record[i, :length]), states[i, 1 : length + 1], atol=1e-4)
    with pytest.raises(qtml.QtmlError, match="have no `condition`"):
        learner.trajectories(qtml.load_shots(LAB.shots(5), time_unit="us"))


def test_the_advice_for_a_drift_follows_it_over_blocks(cli):
    steady = replace(LAB, gamma_phi=0.0)
    np.savez("day.npz", **joined([steady, replace(steady, omega_r=5.5)], 2000, [0, 0]))
    cli("fit --config configs/lab.yaml --data.path day.npz --model.extend false --model.device_model.free []")
    advice = qtml.Run("runs/lab").results["checks"]["no drift"]["advice"]
    cli("fit", *shlex.split(advice.partition("lightning fit")[2]))
    found = qtml.Run(Path("runs/lab/version_1")).results["parameters"]
    assert max(pull(found[f"omega_r[{k}]"], 4.0 if k <= 5 else 5.5) for k in range(1, 11)) < 3.5


@pytest.mark.parametrize(
    ("arguments", "message"), [({"vary": ["gamma"]}, "does not have"), ({"vary": ["eta"]}, "needs a condition")]
)
def test_what_cannot_be_varied_is_refused(arguments, message, shots):
    with pytest.raises(qtml.QtmlError, match=message):
        qtml.fit(shots, qtml.SDELearner(**arguments), fast_dev_run=True)


def test_a_heterodyne_pair_and_a_homodyne_channel_are_calibrated_together(fit):
    def model(omega, gamma_1, gamma_d):
        rates = {"gamma_1": gamma_1, "gamma_d": gamma_d}
        parameters = {"omega": {"value": omega, "scan": "frequency"}} | {
            n: {"value": x, "low": 0} for n, x in rates.items()
        }
        measured = [
            {"operator": "sqrt(gamma_1) * M", "efficiency": 0.5, "detection": "heterodyne"},
            {"operator": "sqrt(gamma_d/2) * Z", "efficiency": 0.4, "detection": "homodyne"},
        ]
        return qtml.SumModel(parameters, "omega/2 * X", measured)

    device = model(3.0, 0.6, 1.0)
    shots = qtml.simulate(device, 4000, qtml.Protocol(max_duration=2.0, channels=3), step=0.004)
    chain = np.array([[np.cos(2), -np.sin(2), 0], [-np.sin(2), -np.cos(2), 0], [0, 0, -0.3]]) * 200
    raw = replace(shots, samples=(shots.samples @ chain.T + [12, -7, 3]).astype(np.float32), calibrated=False)
    found = fit(raw, model(5.0, 0.3, 0.3))
    found.assert_recovers(device)
    np.testing.assert_allclose(found.calibration.response(0.04) / 0.2, chain, atol=12)
