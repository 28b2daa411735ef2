"""The fit as a sequence of passes: its journal, its ranks, how a climb ends, and what the checks say that they saw."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import qtml
from benchmarks.lab import Lab
from qtml.inference.assessment import assessment
from qtml.inference.device_fit import DeviceFit, Ending
from qtml.inference.fit.fisher_scoring import FisherScoring
from qtml.inference.journal import Journal
from qtml.inference.likelihood.likelihood import Totals
from qtml.inference.passes import Worker
from qtml.inference.plan import Plan
from qtml.runs.results import as_json
from qtml.runs.wording import conclusions

LAB = Lab(duration=1.2, detuning=1.2, tail=0.08, offset_spread=1.0)
PLAN = Plan(qtml.Detector(), extend="everything", tries_larger_models=False)
NAMES = ("omega_r", "gamma_d", "eta")
SMALL = {"search_shots": (400, 400), "selection_shots": (800, 800), "refine_shots": (1600, 1600)}


def fit_of(shots, plan=PLAN, **options):
    return DeviceFit(qtml.RabiModel(), shots, plan, **options)


@pytest.fixture(scope="module")
def raw():
    return qtml.load_shots(LAB.shots(6000))


@pytest.fixture
def large_path(thresholds):
    """6,000 shots then take every stage that a million do."""
    thresholds(**SMALL, check_shots=(1500, 1500))


def test_the_path_of_a_million_shots_finds_the_device_and_resumes_from_any_pass(raw, large_path):
    fit, journals, sizes = fit_of(raw), [], set()
    while fit.wanted is not None:
        journals.append(fit.journal.state())
        sizes.add(len(fit.wanted))
        fit.take(Worker().sums_of(fit.wanted))
    assert sizes >= {400, 800, 1600, 6000}
    assert {"detuning", "unrecorded time", "offset drift"} <= fit.findings.added.keys()
    for name in NAMES:
        found = fit.findings.parameters[name]
        assert abs(found.value - getattr(LAB, name)) < 3 * found.error

    for done in (len(journals) // 2, len(journals) - 1):
        resumed = fit_of(raw, journal=Journal.from_state(journals[done]))
        assert len(resumed.journal) == done
        assert as_json(resumed.run().findings) == as_json(fit.findings)


def test_a_journal_of_another_fit_is_dropped_where_they_part(raw):
    plan, ending = replace(PLAN, extend="nothing"), Ending(assesses=False)
    theirs = fit_of(raw[:1000], plan, ending=ending).run().journal.state()
    alone = fit_of(raw[1000:2000], plan, ending=ending).run()
    misled = fit_of(raw[1000:2000], plan, ending=ending, journal=Journal.from_state(theirs)).run()
    assert misled.climbs[0].hypothesis.numbers() == alone.climbs[0].hypothesis.numbers()


def test_three_ranks_give_the_sums_of_one_and_share_a_failure(raw):
    wanted = fit_of(raw[:1000]).run(until=lambda fit: fit.step == "calibrate").wanted

    def on_three(wanted):
        shares, barrier = [None] * 3, threading.Barrier(3, timeout=60)

        def gather(own, rank):
            shares[rank] = own
            barrier.wait()
            return shares

        workers = [Worker("cpu", rank, 3, lambda own, rank=rank: gather(own, rank)) for rank in range(3)]
        with ThreadPoolExecutor(3) as pool:
            return list(pool.map(lambda worker: worker.sums_of(wanted), workers))

    (alone,), shared = Worker().sums_of(wanted), on_three(wanted)
    assert all(np.array_equal(each[0], shared[0][0]) for each in shared)
    np.testing.assert_allclose(shared[0][0], alone, rtol=1e-4, atol=1e-6 * np.abs(alone).max())

    def fails_on_one(batches):
        yield from ((1 / int(batch.index.min()),) for batch in batches)

    assert all(isinstance(each, qtml.QtmlError) for each in on_three(replace(wanted, summands=fails_on_one)))


@pytest.mark.parametrize("tolerance", [0.05, 2.0])
def test_a_climb_whose_steps_all_lose_has_stalled_and_not_converged(tolerance):
    """The score says that the optimum is 20σ away, and the likelihood falls at every step toward it."""
    scoring, limits = FisherScoring(tolerance), np.array([[-np.inf], [np.inf], [100.0]])
    point = scoring.step(np.zeros(1), Totals(1000, 0.0, np.array([20.0]), np.eye(1)), limits)
    while scoring.status == "climbing":
        point = scoring.step(point, Totals(1000, -5.0, np.array([20.0]), np.eye(1)), limits)
    assert (scoring.status, scoring.distance) == ("stalled", pytest.approx(20, rel=0.01))
    assert abs(point[0]) < 0.05


def test_a_run_that_stalls_says_so(shots, tmp_path, monkeypatch):
    monkeypatch.setattr(FisherScoring, "_gain", lambda *_: -np.inf)
    learner = qtml.SDELearner(qtml.RabiModel(2.0, 1.0, 0.2), search=False)
    results = qtml.fit(shots[:3000], learner, root=tmp_path, logger=False).results
    assert results["training"]["stopped"].startswith("it stalled")
    assert not results["checks"]["converged"]["passed"]
    assert "stalled" in results["checks"]["converged"]["advice"]


@pytest.mark.parametrize(("fails_up_to", "converged"), [(1500, True), (3000, False)])
def test_only_all_the_shots_can_deny_a_maximum(shots, tmp_path, monkeypatch, thresholds, fails_up_to, converged):
    def curves_upward(estimate, totals, sample, target):
        yield from ()
        return replace(estimate, is_maximum=len(sample) > fails_up_to)

    thresholds(check_shots=(1000, 1000))
    monkeypatch.setattr(assessment, "sandwiched", curves_upward)
    results = qtml.fit(shots[:3000], qtml.RabiModel(), root=tmp_path, logger=False).results
    assert results["checks"]["converged"]["passed"] == converged


def test_a_signal_is_never_scaled_up_from_a_sample_and_a_weak_one_takes_all_the_shots(thresholds):
    """Under the true model its square is Σ ηΓ_dΔt z² over the bins: 0.17 a shot here, if z² averages a third."""
    device = qtml.RabiModel(3.0, 1.0, 0.5, fixed=NAMES)
    shots = qtml.simulate(device, 4000, qtml.Protocol(max_duration=2.0))
    for sample, saw in ((1000, 1000), (20, 320)):
        thresholds(search_shots=(sample, sample), least_sample=sample)
        check = DeviceFit(device, shots, Plan(search=False)).run().findings.checks["qubit signal"]
        assert check["passed"] and check["shots"] == saw
        assert float(re.search(r"([\d.]+) σ", check["finding"])[1]) == pytest.approx((0.17 * saw) ** 0.5, rel=0.35)


def test_checks_say_how_many_shots_they_saw_and_take_more_on_a_hint(device, shots, thresholds, tmp_path):
    thresholds(check_shots=(500, 500))
    results = qtml.fit(shots, device, split=(1, 0, 0), root=tmp_path, logger=False).results
    assert results["checks"]["wild bins"]["shots"] == len(shots)
    assert results["checks"]["white innovations"]["shots"] < len(shots)
    assert "saw only a sample" in conclusions(results)[-1]

    # A variance that is 1.3% too large is at about 3σ in 500 shots of 100 bins, and at 13σ in all.
    louder = replace(shots, samples=shots.samples * np.float32(1.0065))
    check = DeviceFit(device, louder, Plan(search=False)).run().findings.checks["unit variance"]
    assert check["shots"] > 500
    assert check["p_value"] < 1e-6


def test_a_turn_by_condition_acts_on_calibrated_shots_too(tmp_path):
    turns, lab = (0.0, 0.8), Lab(duration=1.2)
    parts = [replace(lab, stark_phase=turn).shots(3000, seed) for seed, turn in enumerate(turns)]
    arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[0] if key != "dt"}
    iq = (arrays["record"] - (12 - 7j)) / (250 * np.exp(0.7j))  # The digitiser undone.
    shots = qtml.load_shots(arrays | {"record": iq, "dt": lab.dt, "condition": np.repeat(turns, 3000)})
    shots, learner = replace(shots, calibrated=True), qtml.SDELearner(extend=True, vary=["gamma_d"])
    run = qtml.fit(shots, learner, root=tmp_path, logger=False)
    fitted = run.learner.fitted_hypothesis().for_shots(shots)
    found = [fitted.at(k).apparatus.numbers.get("apparatus.end_turn.0", 0.0) for k in range(2)]
    assert found == pytest.approx(turns, abs=0.15)
