"""Results of other simulators become increments: mean √(η/2) Tr[ρ(c + c†)] Δt for each quadrature, variance Δt."""

import numpy as np
import pytest

from qtml.errors import QtmlError
from qtml.readers.load import load_shots

# The ground state is an eigenstate of L = λσz, so its signal is constant: 2√(η/2)(Re λ, Im λ) for heterodyne detection.
AMPLITUDE, ETA, DT = 16 + 8j, 0.5, 0.002


def assert_increments(shots, signal, dt):
    samples = shots.packed_samples().astype(float)
    assert shots.calibrated and shots.dt == dt
    np.testing.assert_allclose(samples.mean(0), np.array(signal) * dt, atol=4 * np.sqrt(dt / len(samples)))
    np.testing.assert_allclose(samples.var(0), dt, rtol=4 * np.sqrt(2 / len(samples)))


def smesolve(heterodyne, unit=1.0, store="start"):
    """`unit` is the solver's unit of time, in µs."""
    import qutip

    jump = AMPLITUDE * np.sqrt(unit) * qutip.sigmaz()
    options = {"dt": DT / unit, "store_measurement": store, "progress_bar": "", "method": "euler"}
    arguments = (0 * qutip.sigmax(), qutip.fock_dm(2, 0), np.arange(201) * DT / unit)
    operators = {"sc_ops": [np.sqrt(ETA) * jump], "c_ops": [np.sqrt(1 - ETA) * jump]}
    return qutip.smesolve(*arguments, **operators, heterodyne=heterodyne, ntraj=10, seeds=0, options=options)


def test_qutip_heterodyne_currents_become_increments():
    result = smesolve(heterodyne=True)
    shots = load_shots(result, preparation="+z", axis="z", outcome=np.ones(10))
    assert_increments(shots, [16, 8], DT)
    noise = np.array(result.dW)[:, 0].transpose(0, 2, 1)
    assert np.corrcoef(shots.record.ravel() - np.tile([16 * DT, 8 * DT], 2000), noise.ravel())[0, 1] > 1 - 1e-6
    assert_increments(load_shots(result, preparation="+z", rebin=4), [16, 8], 4 * DT)


def test_qutip_homodyne_currents_in_nanoseconds_become_increments_in_microseconds():
    shots = load_shots(smesolve(heterodyne=False, unit=1e-3), preparation="+z", time_unit="ns")
    assert_increments(shots, [2 * np.sqrt(ETA) * 16], DT)


def test_a_qutip_result_without_measurements_says_how_to_get_them():
    with pytest.raises(QtmlError, match="store_measurement"):
        load_shots(smesolve(heterodyne=True, store=""), preparation="+z")


def test_dynamiqs_currents_become_increments_with_batches_end_to_end():
    dq, jax = pytest.importorskip("dynamiqs"), pytest.importorskip("jax")
    jump = AMPLITUDE * np.diag([1, -1]) / np.sqrt(2)
    states, keys = np.array([np.diag([1, 0j]), np.diag([0j, 1])]), jax.random.split(jax.random.key(0), 20)
    arguments = (0 * jump, [jump, -1j * jump], [ETA, ETA], states, np.arange(51) * 4 * DT, keys)
    result = dq.dsmesolve(*arguments, method=dq.method.EulerMaruyama(dt=DT))
    shots = load_shots(result, preparation=np.repeat(["+z", "-z"], 20))
    assert_increments(shots[shots.preparation == "+z"], [16, 8], 4 * DT)
    assert_increments(shots[shots.preparation == "-z"], [-16, -8], 4 * DT)


def driven(heterodyne, keep, store="start", **changes):
    """A result of the solver's class, whose `dW_factors` and `m_ops` can be set."""
    import qutip

    options = {"dt": 0.004, "store_measurement": store, "keep_runs_results": keep, "progress_bar": ""}
    solver = qutip.SMESolver(qutip.sigmax(), [0.8 * qutip.sigmaz()], heterodyne, options=options)
    for name, factor in changes.items():
        setattr(solver, name, [factor * default for default in getattr(solver, name)])
    return solver.run(qutip.fock_dm(2, 0), np.arange(501) * 0.004, ntraj=3, seeds=0)


@pytest.mark.parametrize("heterodyne", [False, True])
@pytest.mark.parametrize(("keep", "store"), [(True, "start"), (False, "start"), (False, "end")])
def test_only_qutips_default_scale_counts_as_calibrated(heterodyne, keep, store):
    assert load_shots(driven(heterodyne, keep, store), preparation="+z").calibrated
    for name, factor in (("dW_factors", 0.7), ("m_ops", 2), *[("m_ops", 0.625)] * keep):
        with pytest.raises(QtmlError, match=f"`{name}`"):
            load_shots(driven(heterodyne, keep, store, **{name: factor}), preparation="+z")


def test_weaker_m_ops_get_a_warning_if_the_result_has_no_trajectories_to_prove_them():
    assert "`m_ops`" in load_shots(driven(False, False, m_ops=0.625), preparation="+z").provenance["notes"][0]


def test_a_measured_decay_is_not_taken_for_other_m_ops():
    import qutip

    options = {"dt": 0.002, "store_measurement": "start", "progress_bar": ""}
    for bins in (300, 400, 1000):  # Over the first quarter of a Rabi cycle, it resembles a measurement of σy.
        arguments = (qutip.sigmax(), qutip.fock_dm(2, 0), np.arange(bins) * 0.002)
        result = qutip.smesolve(
            *arguments, sc_ops=[0.3 * qutip.sigmam()], heterodyne=True, ntraj=3, seeds=0, options=options
        )
        assert load_shots(result, preparation="+z").calibrated


def test_m_ops_that_the_data_do_not_bear_out_are_not_calibrated():
    import qutip

    shots = load_shots(driven(False, True, m_ops=qutip.sigmax() * 1j), preparation="+z")  # Turns σz into σy.
    assert not shots.calibrated and "`m_ops`" in shots.provenance["notes"][0]
