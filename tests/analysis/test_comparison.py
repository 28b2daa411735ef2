import numpy as np
import pytest
from scipy.stats import norm

import qtml
from qtml.analysis.comparison import paired
from qtml.analysis.selection import ratio_p_value


def test_the_generating_model_is_preferred_to_smaller_larger_and_a_network(runs):
    found = qtml.compare(*(runs[name] for name in ("network", "plain", "relaxing", "detuned")))
    assert found.preferred.folder == runs["detuned"].folder
    assert "reject a smaller model, and no larger model" in found.verdict
    assert all(word in repr(found) for word in ("ΔBIC", "paired", "2 (2)"))


def test_a_winner_that_fails_its_checks_is_not_called_right(runs):
    assert "but it fails the checks" in qtml.compare(runs["plain"], runs["network"]).verdict


def test_runs_on_other_shots_or_splits_are_refused(runs, tmp_path, cli):
    other = qtml.fit(runs["shots"][:1000], qtml.RabiModel(), root=tmp_path / "a")
    assert "different data" in cli("compare", runs["plain"].folder, other.folder, fails=True)
    resplit = qtml.fit(runs["shots"][:1000], qtml.RabiModel(), root=tmp_path / "b", seed=1)
    assert "hold out different shots" in cli("compare", resplit.folder, other.folder, fails=True)
    assert "at least two" in cli("compare", other.folder, fails=True)


def test_a_rate_at_zero_halves_the_p_value():
    assert ratio_p_value(4.0, 1, 0) == pytest.approx(2 * norm.sf(2))
    assert ratio_p_value(4.0, 1, 1) == pytest.approx(norm.sf(2))


def test_pairing_removes_the_scatter_that_runs_share():
    shared = np.random.default_rng(0).normal(size=100)
    assert paired(shared + np.tile([0.0, 0.2], 50), shared) == pytest.approx((0.1, 0.01), rel=0.01)
