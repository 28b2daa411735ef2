"""Records of jumps that need the hidden Markov chain, from a simulator that shares no code with qtml."""

import logging
from dataclasses import replace
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import qtml
from benchmarks.jump_records import DT, FOUR, THREE, Sensor, gate_sweep
from qtml.inference.levels.hypothesis import ChainHypothesis
from qtml.inference.levels.posterior import Posterior
from qtml.inference.levels.scores import chain_scores
from qtml.inference.levels.traces import recut
from qtml.inference.passes import run_steps
from qtml.shots.pieces import in_pieces

RATES = ["gamma_up", "gamma_down"]
DATA = Path(__file__).parents[3] / "shared" / "data"


def learner(**options):
    model = qtml.RabiModel(0.0, gamma_up=0.1, gamma_down=0.1, fixed=["omega_r"], free=["relaxation"])
    return qtml.SDELearner(model, objective="record", extend=True, **options)


def fit(arrays, folder, split=(0.75, 0.2, 0.05), **options):
    shots = qtml.load_shots(arrays, time_unit="us")
    return qtml.fit(
        shots, learner(**options), detector=qtml.Detector(delay=0.0), root=folder, split=split, logger=False
    )


def entries(run):
    return run.results["parameters"] | run.results["derived"]


def failed(run):
    return [name for name, check in run.results["checks"].items() if not check["passed"]]


def assert_right(run, truth):
    assert not failed(run)
    for name, true in truth.items():
        assert abs(entries(run)[name]["value"] - true) < 3 * entries(run)[name]["stderr"], name


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    """Three levels with noises of their own, behind an amplifier, with gaps."""
    sensor = Sensor(THREE, (0, 4, 4.5 + 3j), noise=(1, 1.5, 1.2), pole=0.3, missing=0.02)
    arrays, level = sensor.trace(30_000)
    return sensor, qtml.load_shots(arrays, time_unit="us"), level, fit(arrays, tmp_path_factory.mktemp("three"))


@pytest.mark.parametrize(
    ("sensor", "added", "more"),
    [
        (Sensor(noise=(1, 2)), [], {"noise_g": 0.02, "noise_e": 0.04}),
        (Sensor(drift=5.0), ["offset drift"], {"measurement_rate": 11.25}),
        (Sensor(hum=1.0), ["tone at 0.025 MHz"], {"measurement_rate": 11.25}),
        (Sensor(signals=(0.2, 3), kind="counts"), [], {"count_g": 0.2, "count_e": 3}),
        (Sensor(signals=(0.05, 0.95), kind="bits"), [], {"chance_g_reads_1": 0.05}),
        (Sensor(signals=(0, 20), sharp=False, missing=0.1), [], {}),
    ],
    ids=["unequal noise", "drift", "hum", "counts", "bits", "gaps, and jumps within bins"],
)
def test_a_flawed_record_gives_its_rates(tmp_path, sensor, added, more):
    run = fit(sensor.trace(25_000)[0], tmp_path)
    assert_right(run, sensor.truth() | more)
    assert list(run.results.get("added", ())) == added


def test_a_third_level_is_found_with_its_rates_and_its_jumps(three):
    sensor, shots, level, run = three
    assert_right(run, sensor.truth())
    assert list(run.results["added"]) == ["level f"]
    assert entries(run)["gamma_gf"]["interval"][1] < 0.005
    z, f = run.learner.trajectories(shots, smooth=True)[0, 1:, 2:].T
    assert (np.where(f > 0.5, 2, z < 0) != level).mean() < 0.01
    jumps = run.learner.jumps(shots)
    assert (level[np.rint(jumps["time"] / DT).astype(int) + 1] == jumps["level"]).mean() > 0.85
    assert len(jumps) == pytest.approx(np.count_nonzero(np.diff(level)), rel=0.1)
    assert set(np.round(run.results["jumps"]["record"]["levels"][0], 2)) == {-0.3, -0.22, -0.21}


@pytest.mark.parametrize(
    "sensor",
    [
        Sensor(THREE, (1, 4.5, 38), kind="counts"),
        Sensor(THREE, (0.85, 5.2, 15.7), kind="counts"),
        Sensor(THREE, (0, 3, 30)),
        Sensor(THREE, (0, 5.5, 7 + 2j), noise=(1, 0.7, 1.3), sharp=False, missing=0.1),
    ],
    ids=["a noisy bright level", "two levels lose to noise", "a distant level", "many gaps"],
)
def test_no_level_of_three_hides_another(tmp_path, sensor):
    assert_right(fit(sensor.trace(30_000)[0], tmp_path), sensor.truth())


def test_levels_that_a_drift_has_taken_up_are_found(tmp_path):
    # In this record, two levels with a fine drift fit better than two alone, and lead to a false optimum.
    sensor = Sensor(FOUR, (0, 4, 7, 10), sharp=False)
    run = fit(sensor.trace(60_000, seed=104)[0], tmp_path)
    assert_right(run, sensor.truth())
    assert list(run.results["added"]) == ["level f", "level h"]


def test_a_loaded_chain_and_its_stream_give_the_same_states(three):
    _, shots, _, run = three
    states, loaded = run.learner.trajectories(shots)[0], qtml.load_learner(run.folder)
    np.testing.assert_array_equal(loaded.trajectories(shots)[0], states)
    stream = loaded.stream("steady")
    found = [stream.update(part) for part in np.split(shots.record[0], [1, 2, 700])]
    np.testing.assert_allclose(np.concatenate(found), states[1:], atol=1e-5)


def test_the_likelihood_is_the_sum_over_all_paths(three):
    chain = three[3].learner.fitted_hypothesis().chain
    chain = replace(
        chain, lags=chain.lags[:0], jump=np.zeros(2), noise=np.tile(np.eye(2), (1, 3, 1, 1)) * [[[2]], [[3]], [[4]]]
    )
    record = np.array([[-0.3, 0.0], [-0.25, 0.01], [np.nan, np.nan], [-0.21, 0.05]], np.float32)
    shots = replace(three[1], samples=record, length=np.array([4]))
    step = expm((chain.rates[0] - np.diag(chain.rates[0].sum(1))) * DT)
    centre, scale = np.array(chain.density.centre), np.array(chain.density.scale)
    densities = [norm.pdf(record, centre + scale * chain.signals[0, k], scale * (k + 2)).prod(1) for k in range(3)]
    densities, steady = np.nan_to_num(densities, nan=1), np.linalg.matrix_power(step, 10**5)[0]
    total = sum(
        steady[path[0]] * step[path[:-1], path[1:]].prod() * densities[path[1:], range(4)].prod()
        for path in product(range(3), repeat=5)
    )
    assert Posterior(chain, chain.traces(shots)).log_likelihoods[0] == pytest.approx(np.log(total), abs=1e-4)


def test_the_scores_are_the_slopes_of_the_likelihood(three):
    hypothesis, pieces = three[3].learner.fitted_hypothesis(), recut(in_pieces(three[1])[:60], 20, 0)
    assert isinstance(hypothesis, ChainHypothesis)
    names = ["gamma_down", "gamma_ef", "signal.1.0", "noise.2.1.0", "lag.0.0.1", "blur"]

    def totals(point):
        return run_steps(chain_scores(hypothesis.with_vector(names, point), names, pieces)).totals

    point = hypothesis.vector(names) + 0.02
    slopes = [(totals(point + h).log_likelihood - totals(point - h).log_likelihood) / 2e-3 for h in 1e-3 * np.eye(6)]
    np.testing.assert_allclose(totals(point).score, slopes, rtol=0.01, atol=0.02)


def test_the_profile_and_the_covariance_of_a_chain_agree_with_its_errors(tmp_path):
    arrays = Sensor(noise=(1, 1.5), drift=2.0, missing=0.02).trace(12_000)[0]
    run = fit(arrays, tmp_path, known={"eta": [0.5, 0.01]})
    assert "The error bar holds" in str(run.profile("gamma_down", qtml.load_shots(arrays, time_unit="us")))
    covariance, frame = run.covariance(), run.to_dataframe()
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, frame.loc[covariance.index, "error"], rtol=1e-6)
    slopes = frame.loc[["eta", "gamma_d"], "value"].to_numpy()  # Of ηΓ_d, in Γ_d and in η.
    product = slopes @ covariance.loc[["gamma_d", "eta"], ["gamma_d", "eta"]].to_numpy() @ slopes
    assert product**0.5 == pytest.approx(frame.loc["measurement_rate", "error"])


@pytest.mark.parametrize(
    "slow",
    [np.linspace(0, 30, 15_000), 0.2 * np.random.default_rng(0).normal(size=15_000).cumsum()],
    ids=["ramp", "random walk"],
)
def test_a_long_filter_does_not_stand_in_for_a_drift(tmp_path, slow):
    sensor = Sensor(signals=(0, 8))
    arrays = sensor.trace(len(slow))[0]
    assert_right(fit(arrays | {"record": arrays["record"] + 0.02 * slow}, tmp_path), sensor.truth())


def test_flicker_noise_is_no_two_level_system(tmp_path):
    run = fit(Sensor(signals=(0, 0), flicker=1.0).trace(20_000)[0], tmp_path)
    assert failed(run) == ["qubit signal"]
    assert "No two-level system was found" in str(run)
    assert all(entry["value"] is None for entry in entries(run).values())
    assert qtml.report(run, export=tmp_path / "export").exists()


def test_spikes_are_named(tmp_path):
    random, (_, level) = np.random.default_rng(0), Sensor().trace(15_000)
    run = fit({"record": 5 * level[None] + random.standard_t(3, 15_000), "dt": DT}, tmp_path)
    assert "no spikes" in failed(run)


def test_a_sweep_of_the_population_gives_each_conditions_rates(tmp_path):
    arrays, truth = gate_sweep((0.03, 0.4, 0.9), records=16, slope=4.0)
    run = fit(arrays, tmp_path, vary=RATES)
    assert_right(run, truth)
    shots = qtml.load_shots(arrays, time_unit="us")[-1:]
    live = run.learner.stream("steady", condition=0.9).update(shots.record[0])
    np.testing.assert_allclose(live, run.learner.trajectories(shots)[0, 1:], atol=1e-5)
    assert "steady rates" in failed(fit(arrays, tmp_path, vary=["gamma_up"]))


def test_a_handful_of_jumps_gives_the_intervals_of_counts(tmp_path):
    arrays, level = Sensor(((0, 0.001), (0.003, 0)), (0, 6), noise=(1, 1.5)).trace(30_000, 1)
    found, ups = entries(fit(arrays, tmp_path, split=(1, 0, 0))), np.count_nonzero(np.diff(level) > 0)
    assert 0 < ups < 8
    assert found["gamma_up"]["stderr"] == pytest.approx(ups**0.5 / (DT * (level == 0).sum()), rel=0.3)
    assert 0 < found["excited_population"]["interval"][0] < 0.25 < found["excited_population"]["interval"][1] < 1
    assert found["t1"]["interval"][0] > 0


def test_known_values_are_heeded_and_tested(tmp_path):
    arrays = Sensor(noise=(1, 1.5)).trace(15_000)[0]
    run = fit(arrays, tmp_path, known={"t1": [5.0, 0.05], "eta": [0.5, 0.01]})
    assert_right(run, {"gamma_d": 9 / 1.625 / (8 * DT) / 0.5})
    assert entries(run)["t1"]["stderr"] == pytest.approx(0.05, rel=0.05)
    assert "known values agree" in failed(fit(arrays, tmp_path, known={"t1": [15.0, 0.1]}))


def test_a_stopped_chain_resumes_to_the_same_result(tmp_path):
    shots, options = qtml.load_shots(Sensor(noise=(1, 2)).trace(10_000)[0], time_unit="us"), {"root": tmp_path}
    whole, begun = qtml.fit(shots, learner(), **options), qtml.fit(shots, learner(), max_epochs=1, **options)
    resumed = qtml.fit(shots, learner(), ckpt_path=begun.folder, **options)
    assert begun.results["parameters"] != whole.results["parameters"] == resumed.results["parameters"]
    assert qtml.compare(whole.folder, begun.folder).verdict.startswith("Prefer")


def test_other_records_are_noticed_and_recalibrated(three, caplog):
    sensor, _, _, run = three
    arrays, level = sensor.trace(20_000, 1)
    shots = qtml.load_shots(arrays | {"record": 3j * arrays["record"] + 1}, time_unit="us")
    with caplog.at_level(logging.WARNING):
        run.learner.trajectories(shots)
    assert "recalibrated" in caplog.text
    z, f = run.learner.recalibrated(shots).trajectories(shots, smooth=True)[0, 1:, 2:].T
    assert (np.where(f > 0.5, 2, z < 0) != level).mean() < 0.02
    assert "cannot tell" not in caplog.text


def test_levels_with_equal_rates_keep_the_nearest_signals_and_say_so(three, caplog):
    sensor, _, _, run = three
    arrays, level = replace(sensor, rates=0.1 * (1 - np.eye(3))).trace(20_000, 1)
    shots = qtml.load_shots(arrays, time_unit="us")
    z, f = run.learner.recalibrated(shots).trajectories(shots, smooth=True)[0, 1:, 2:].T
    assert "cannot tell the sign of z" in caplog.text
    assert (np.where(f > 0.5, 2, z < 0) != level).mean() < 0.02


def test_readout_traces_of_g_e_and_f(cli):
    sensor = Sensor(((0, 0.01, 0), (0.1, 0, 0.005), (0, 0.2, 0)), (1.5, -1 + 1.5j, -1 - 1.5j), ring_up=2)
    arrays, first = sensor.readout(1200, 30)
    np.savez("traces.npz", **arrays)
    cli("fit --config configs/readout.yaml --data.path traces.npz")
    run = qtml.Run("runs/readout")
    assert_right(run, {"gamma_down": 0.1, "gamma_fe": 0.2, "preparation_error": 0.03})
    assert run.results["assignment"]["errors"]["model"]["value"] < 0.1
    cli("predict --ckpt_path runs/readout")
    with h5py.File("runs/readout/version_0/trajectories.h5") as file:
        assert (file["initial_level_probability"][()].argmax(1) != first).mean() < 0.04
    with pytest.raises(qtml.QtmlError, match="prepared in f"):
        qtml.fit(qtml.load_shots("traces.npz"), qtml.SDELearner(objective="record"))


def test_f_may_first_appear_in_a_later_file(tmp_path):
    parts = [
        {"record": np.random.default_rng(i).normal(size=(4, 9)), "preparation": p, "dt": DT} for i, p in enumerate("gf")
    ]
    qtml.save_shots(qtml.load_shots(parts, time_unit="us"), tmp_path / "shots.h5")
    assert qtml.load_shots(tmp_path / "shots.h5").preparation.tolist() == ["+z"] * 4 + ["f"] * 4


def test_counts_from_a_driven_emitter_are_refused_by_name(tmp_path):
    counts = np.random.default_rng(0).poisson(0.3 * np.sin(0.2 * np.arange(20_000)) ** 2)
    with pytest.raises(qtml.QtmlError, match="Counts from a driven emitter"):
        qtml.fit({"record": counts[None], "dt": DT}, qtml.SDELearner(objective="record"), root=tmp_path)


def real(name):
    if not (path := DATA / f"{name}.npz").exists():
        pytest.skip("The real recordings are not part of the project.")
    return {key: array for key, array in np.load(path).items() if key != "nominal_final_z"}


def test_the_real_quantum_dot_agrees_with_hmmlearn(tmp_path):
    found = entries(fit(real("dot_sweep"), tmp_path, split=(1, 0, 0), vary=RATES))
    theirs = {
        "gamma_up": (0.0020, 0.0085, 0.0120, 0.0197, 0.0204, 0.0210),
        "gamma_down": (0.0348, 0.0260, 0.0257, 0.0109, 0.0067, 0.0024),
    }
    for name, rates in theirs.items():
        ours = [found[f"{name}[{gate}]"] for gate in (-0.08, -0.05, -0.02, 0.02, 0.05, 0.08)]
        np.testing.assert_allclose([each["value"] for each in ours[:5]], rates[:5], rtol=0.05)
        # At the last gate 8 of 20 records begin in a level that has 12% of the time. hmmlearn fits that share freely.
        assert ours[5]["value"] == pytest.approx(rates[5], abs=ours[5]["stderr"])
    assert failed(fit(real("dot_quiet"), tmp_path)) == ["qubit signal"]


def test_flat_real_records_gain_no_mean_record(tmp_path):
    run = fit(real("parity_recording_second"), tmp_path)
    assert "mean record" not in run.results.get("added", ())
    assert failed(run) == ["nothing unexplained"]  # A pulse flips half of these shots, all at the same time.
    population = entries(run)["excited_population"]
    assert population["value"] == pytest.approx(0.5, abs=3 * population["stderr"])
