import csv
from pathlib import Path

import numpy as np

import qtml
from qtml.paper.bench import Bench


def table(name):
    return list(csv.DictReader(Path(f"studies/small/{name}.csv").read_text(encoding="utf-8").splitlines()))


def by(rows, key, column):
    return {row[key]: float(row[column]) for row in rows}


def test_losses_study_resumes_without_training_again(cli):
    cli("reproduce losses")
    rows, written = table("losses"), {path: path.stat().st_mtime_ns for path in Path().glob("studies/**/*.ckpt")}
    along = by(rows, "loss", "cross_entropy_along")
    assert len(along) == 6
    assert min(along, key=along.get) == "true states"
    assert all(row["data"].startswith("simulated") for row in rows)
    assert Path("studies/small/losses-signal.png").exists()
    cli("reproduce losses")
    assert table("losses") == rows
    assert {path: path.stat().st_mtime_ns for path in Path().glob("studies/**/*.ckpt")} == written


def test_studies_of_the_experiment_put_the_device_model_near_the_true_states(cli):
    for study in ("models", "scaling", "parameters"):
        cli("reproduce", study)
    excess = by(table("models"), "model", "excess_over_true_states")
    assert excess["the same, joint objective"] < 0.02 < excess["PINN"]
    largest = by([row for row in table("scaling") if row["training_shots"] == "2000"], "learner", "test_cross_entropy")
    assert largest["SDE {H, L, η}, joint"] < min(largest["PINN"], largest["BBNN"])
    exact = table("parameters")[-1]
    assert abs(float(exact["omega_r_mhz"]) - 0.222) < 3.5 * float(exact["omega_r_mhz_stderr"])
    assert len(table("parameters-experiment")) == 7


def test_the_schemes_agree_for_narrow_bins_and_part_for_wide_ones(cli):
    cli("reproduce time-step")
    exact, milstein = (
        by([r for r in table("time-step") if r["scheme"] == s], "dt", "eta_error_percent")
        for s in ("exact", "milstein")
    )
    assert abs(milstein["0.001"] - exact["0.001"]) < 2
    assert milstein["0.2"] < exact["0.2"] - 15


def test_each_step_is_logged_once_in_words_of_its_own(tmp_path, caplog):
    bench, model = Bench(tmp_path, False, None, 600, None), qtml.RabiModel()
    source = bench.simulated(qtml.RabiModel(), "a qubit")
    with caplog.at_level("INFO", "qtml.paper.bench"):
        for target in ("joint", "outcome", "joint"):
            bench.fit(model, source, target)
    steps = [line for line in caplog.messages if line.startswith("Step")]
    assert len(steps) == len(set(steps)) == 2


def test_a_given_file_replaces_the_simulation(cli, shots):
    some = shots[:1500]
    np.savez(
        "mine.npz",
        **{name: getattr(some, name) for name in ("record", "dt", "length", "preparation", "axis", "outcome")},
    )
    cli("reproduce time-step --data mine.npz")
    assert {(row["data"], row["dt"]) for row in table("time-step")} == {
        ("mine.npz", dt) for dt in ("0.04", "0.08", "0.16", "0.2")
    }


def test_cavity_study_pairs_every_learner_with_the_cavity_model(cli):
    cli("reproduce cavity")
    gaps, scores = by(table("cavity"), "learner", "less_cavity"), by(table("cavity"), "learner", "test_cross_entropy")
    assert {"plain qubit model", "PINN", "grey box", "cavity model"} < gaps.keys()
    np.testing.assert_allclose([scores[name] - scores["cavity model"] for name in gaps], list(gaps.values()), atol=1e-9)
    assert scores["cavity model"] < np.log(2) - 0.1
    assert isinstance(qtml.load_learner(next(Path("studies/small/runs").glob("grey-box-*/"))), qtml.GreyBoxLearner)
