"""Strong measurement, long records, jumps and readout, on records that share no code with qtml."""

import h5py
import numpy as np
import pytest
from scipy.stats import norm

import qtml
from benchmarks.lab import Lab, telegraph
from qtml.shots.pieces import in_pieces

UP, DOWN, DT = 0.05, 0.2, 0.1


def fit_jumps(shots, folder):
    model = qtml.RabiModel(0.0, gamma_up=0.1, gamma_down=0.1, fixed=["omega_r"], free=["relaxation"])
    learner = qtml.SDELearner(model, objective="record", extend=True)
    return qtml.fit(shots, learner, detector=qtml.Detector(delay=0.0), root=folder, logger=False)


def assert_right(run, **truth):
    assert all(check["passed"] for check in run.results["checks"].values())
    assert "added" not in run.results
    for name, true in truth.items():
        entry = (run.results["parameters"] | run.results["derived"])[name]
        assert abs(entry["value"] - true) < 3 * np.hypot(entry["stderr"], entry["systematic"]), name


@pytest.mark.parametrize(("level", "options"), [(10, {"sharp": True}), (4, {"pole": 0.5})])
def test_strong_levels_give_the_rates(tmp_path, level, options):
    shots = qtml.load_shots(telegraph(240, 150, level, UP, DOWN, **options)[0], time_unit="us")
    run = fit_jumps(shots, tmp_path)
    assert_right(run, gamma_up=UP, gamma_down=DOWN, measurement_rate=level**2 / (2 * DT), excited_population=0.2)


@pytest.mark.parametrize("level", [2, 10])
def test_the_strong_filter_is_that_of_a_finely_cut_markov_chain(level):
    """The chain's state is the level and how many of a bin's 200 parts were spent excited."""
    arrays, _ = telegraph(2, 60, level, 0.5, 0.5, seed=1)
    shots = qtml.load_shots(arrays | {"record": arrays["record"] * DT**0.5}, time_unit="us")
    found = qtml.filter_shots(qtml.RabiModel(0.0, level**2 / DT, 0.5, gamma_up=0.5, gamma_down=0.5), shots)[1, 1:, 2]
    paths, flip = np.zeros((2, 2, 201)), 0.5 * DT / 400
    paths[0, 0, 0] = paths[1, 1, 0] = 1
    for _ in range(200):
        paths = (1 - flip) * paths + flip * paths[::-1]
        paths[1] = np.roll(paths[1], 1, axis=-1)
        paths = (1 - flip) * paths + flip * paths[::-1]
    p, expected = np.array([0.0, 1.0]), []
    for sample in arrays["record"][1]:
        p = paths @ norm.pdf(sample - level * np.linspace(1, -1, 201)) @ p
        p /= p.sum()
        expected.append(p[0] - p[1])
    assert np.ptp(expected) > 1.9
    np.testing.assert_allclose(found, expected, atol=5e-3)


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    arrays, z = telegraph(1, 70_000, 2.0, UP, DOWN, pole=0.3)
    shots = qtml.load_shots(5 - 3 * arrays["record"][0], dt=DT)
    return shots, z[0], fit_jumps(shots, tmp_path_factory.mktemp("trace"))


def test_one_bare_trace_gives_the_rates_and_its_trajectory(trace):
    shots, z, run = trace
    assert_right(run, gamma_up=UP, gamma_down=DOWN, measurement_rate=20.0)
    assert (np.sign(run.learner.trajectories(shots)[0, 1:, 2]) != np.sign(z)).mean() < 0.005


def test_jumps_are_found_when_they_happened(trace):
    shots, z, run = trace
    true, jumps = (np.flatnonzero(np.diff(np.sign(z))) + 1) * DT, run.learner.jumps(shots)
    assert 0.9 < len(jumps) / len(true) <= 1
    assert np.quantile(np.abs(jumps["time"][:, None] - true).min(1), 0.95) < 1.5 * DT
    np.testing.assert_array_equal(jumps["excited"][:-1], ~jumps["excited"][1:])
    dwells = run.results["jumps"]["dwells"]["excited"]
    data, model = np.array(dwells["data"]), np.array(dwells["model"])
    assert ((data - model) ** 2 / (data + model + 1)).mean() < 2.5
    assert 'id="dwell_times"' in qtml.report(run).read_text(encoding="utf-8")


def test_pieces_score_each_bin_once():
    shots = qtml.load_shots({"record": np.ones((3, 9000)), "length": [9000, 700, 5], "dt": DT, "preparation": "g"})
    pieces, scored = in_pieces(shots), np.zeros(9705, int)
    for start, length, label in zip(pieces.start, pieces.length, pieces.preparation, strict=True):
        scored[start + pieces.overlap * (label == "steady") : start + length] += 1
    assert len(pieces) > 100
    assert (scored == 1).all()


def test_a_few_long_records_of_a_driven_qubit_need_no_option(tmp_path):
    lab = Lab(preparations=("+z",), axes="", one_duration=True, duration=1500.0, eta=0.6, mirrored=True)
    run = qtml.fit(qtml.load_shots(lab.shots(3), time_unit="us"), root=tmp_path, logger=False)
    assert_right(run, omega_r=lab.omega_r, gamma_d=lab.gamma_d, eta=lab.eta)
    with pytest.raises(qtml.QtmlError, match="Only an undriven qubit"):
        run.learner.jumps(qtml.load_shots(lab.shots(1), time_unit="us"))


def test_the_model_assigns_readout_traces_better_than_linear_filters(cli):
    arrays, _ = telegraph(6000, 30, 0.8, 0.01, 0.25)
    np.savez("traces.npz", **arrays)
    assert "matched filter" in cli("fit --config configs/readout.yaml --data.path traces.npz --data.split [0.5,0.5,0]")
    errors = {name: x["value"] for name, x in qtml.Run("runs/readout").results["assignment"]["errors"].items()}
    assert errors["model"] < min(errors["boxcar"], errors["matched filter"])
    cli("predict --ckpt_path runs/readout")
    with h5py.File("runs/readout/version_0/trajectories.h5") as file:
        probability, excited = file["excited_probability"][()], arrays["preparation"] == "e"
        assert file["jumps"]["excited"].mean() < 0.2
    assert ((probability > 0.5) != excited).mean() == pytest.approx(errors["model"], abs=0.01)
    assert excited[probability < 0.2].mean() == pytest.approx(probability[probability < 0.2].mean(), abs=0.012)
