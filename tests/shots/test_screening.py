"""Blank records, copies and slipped outcomes are found before a fit, and sound shots are left alone."""

from dataclasses import replace

import numpy as np
import pytest

import qtml
from benchmarks.lab import Lab
from qtml.inference.plan import Plan
from qtml.shots.screening import screened

LAB = Lab(duration=1.6, offset_spread=0.5)
COUNT = 8000


@pytest.fixture(scope="module")
def arrays():
    return LAB.shots(COUNT)


def taken(arrays, rows):
    return {name: column[rows] if np.ndim(column) else column for name, column in arrays.items()}


def in_order(arrays):
    return taken(arrays, np.lexsort((arrays["length"], arrays["axis"], arrays["preparation"])))


def found_in(arrays):
    kept = screened(qtml.load_shots(arrays))
    return kept, kept.provenance.get("screening", {})


@pytest.mark.parametrize("steps", [None, 25, 100])
def test_sound_shots_are_all_kept_however_coarse_the_digitiser(arrays, steps):
    record = arrays["record"] if steps is None else np.round(arrays["record"].real / steps)
    for each in (arrays, in_order(arrays | {"record": record}), arrays | {"record": record}):
        shots = qtml.load_shots(each)
        assert screened(shots) is shots


def test_dark_traces_of_counts_are_data():
    counts = np.random.default_rng(0).poisson(0.02, (2000, 30))
    shots = qtml.load_shots({"record": counts, "dt": 0.1, "length": np.full(2000, 30), "preparation": "g"})
    assert screened(shots) is shots


@pytest.mark.parametrize("fill", [0, 127 + 127j])
def test_blank_records_are_dropped_and_counted(arrays, fill):
    blank = np.random.default_rng(1).random(COUNT) < 0.03
    kept, found = found_in(arrays | {"record": np.where(blank[:, None], fill, arrays["record"])})
    blank &= arrays["length"] > 0
    assert found == {"blank": blank.sum()}
    np.testing.assert_array_equal(kept.outcome, arrays["outcome"][~blank])


def test_copies_are_dropped_and_counted(arrays):
    rows = np.repeat(np.arange(2000).reshape(-1, 250), 3, axis=0).ravel()
    kept, found = found_in(taken(arrays, rows))
    assert 2000 <= len(kept) < 2010  # A shot with no samples at the start of a buffer cannot be told.
    assert found == {"copies": len(rows) - len(kept)}


@pytest.mark.parametrize(("by", "first", "is_sorted"), [(1, 0, True), (-2, 0, False), (1, COUNT // 2, False)])
def test_slipped_outcomes_are_named(arrays, by, first, is_sorted):
    arrays = in_order(arrays) if is_sorted else arrays
    outcome = np.where(np.arange(COUNT) >= first, np.roll(arrays["outcome"], by), arrays["outcome"])
    _, found = found_in(arrays | {"outcome": outcome})
    assert found["slip"]["by"] == by
    assert abs(found["slip"]["first"] - first) <= COUNT / 8


def test_no_cavity_or_third_level_is_tried_for_slipped_outcomes(arrays):
    sound, slipped = (screened(qtml.load_shots(arrays | {"outcome": np.roll(arrays["outcome"], by)})) for by in (0, 1))
    assert Plan().for_shots(sound).tries_larger_models and not Plan().for_shots(slipped).tries_larger_models
    assert Plan(target="record").for_shots(slipped).tries_larger_models


def test_a_fit_leaves_blank_records_out_and_says_so(tmp_path):
    lab = replace(LAB, offset_spread=0.0, blank=0.03)
    run = qtml.fit(lab.shots(3000), qtml.SDELearner(), root=tmp_path, logger=False)
    assert run.results["checks"]["sound shots"]["blank"] > 50
    assert all(check["passed"] for check in run.results["checks"].values())
    assert abs(run.results["parameters"]["eta"]["value"] - lab.eta) < 3 * run.results["parameters"]["eta"]["error"]
