"""The algebra of a quadratic log-likelihood, at the sizes that millions of shots give."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qtml.inference.fit.quadratic import invert, left_over


@given(st.integers(0, 1000), st.sampled_from([1e6, 1e9]))
def test_a_score_that_others_explain_wholly_is_left_a_variance_that_can_be_inverted(seed, shots):
    """A readout error has one score under the joint objective and under the outcome's, which a check compares."""
    rng = np.random.default_rng(seed)
    fitted, own = rng.normal(size=(6, 400)), rng.normal(size=400)
    fitted[5] = fitted[4] + 1e-4 * fitted[5]  # Two that the data hardly tell apart, which spoils the inverse.
    tested = np.array([fitted[0], fitted[4], fitted[1] + own])
    coupling, weight = tested @ fitted.T, shots / 400
    explained = coupling @ invert(weight * fitted @ fitted.T, np.ones(6)) @ coupling.T * weight**2
    variance = left_over(weight * tested @ tested.T, explained)
    residual = own - np.linalg.lstsq(fitted.T, own)[0] @ fitted
    assert np.linalg.eigvalsh(variance)[0] > 0 and np.isfinite(invert(variance, np.ones(3))).all()
    np.testing.assert_allclose(variance / weight, np.diag([0, 0, residual @ residual]), atol=2)
