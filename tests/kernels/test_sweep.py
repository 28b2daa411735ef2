from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from torch.overrides import TorchFunctionMode

import qtml
from qtml.detector.calibration import Calibration
from qtml.inference.likelihood.differentiable import Differentiable
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.terms.apparatus import Apparatus
from qtml.kernels import threads
from qtml.kernels.sweep import is_fused, sweep_fused, sweep_members
from qtml.physics.filters import exact_step, run_filter
from qtml.physics.operators import IDENTITY, PAULIS
from qtml.physics.space import Space
from qtml.physics.sweep import Objective, Records, sweep_torch, whiten
from qtml.shots.batch import Batch

MODEL = qtml.RabiModel(2.0, 3.0, 0.5, detuning=0.3, tilt_x_imag=0.2, gamma_down=0.1, readout_error_plus=0.02)


def calibration(channels, order, skip, rng):
    plain = Calibration.identity(channels, [channels])
    numbers = {"offset": rng.normal(0, 0.02, channels), "whitening": rng.normal(0, 0.05, (order, channels, channels))}
    return replace(plain, skip=skip, angle=plain.angle + 0.3, delay=np.array([0.01]), **numbers)


def for_a_qubit(d_maps, filter):
    """The gradient for each entry of G, and for each real part of a measured operator. No other change is a qubit's."""
    full = torch.zeros(*d_maps.shape[:-1], *filter.support.shape, dtype=torch.float64)
    full.masked_scatter_(filter.support, d_maps.double())
    paulis = torch.cat([IDENTITY[None], PAULIS])
    changes = Space.whole(2).action(torch.cat([paulis, 1j * paulis]))
    of_operators = torch.einsum("...qij,kij->...qk", full[..., 1:, :, :], changes)
    return torch.cat([full[..., 0, :, :].flatten(-2), of_operators.flatten(-2)], dim=-1)


@pytest.mark.parametrize("scheme", ["exact", "milstein", "driven", "qutrit", "driven qutrit"])
@given(
    st.lists(st.integers(0, 40), min_size=1, max_size=20),
    st.sampled_from([1, 2]),
    st.integers(0, 10),
    st.integers(0, 3),
    st.booleans(),
)
def test_kernel_equals_its_twin(scheme, lengths, channels, order, skip, wild):
    rng, length = np.random.default_rng(sum(lengths)), torch.tensor(lengths)
    torch.manual_seed(0)
    samples = torch.randn(sum(lengths), channels) * 0.2
    if wild:  # Some past the glitch limit, and some that only break the series.
        samples[::17] *= 300
        samples[::5] *= 7
    waveforms = rng.uniform(0, 2, (3, 40, 1)).astype(np.float32) if "driven" in scheme else None
    detector = replace(calibration(channels, order, skip, rng), delay=np.zeros(1))
    model = qtml.QutritModel(2.0, 1.0, 0.4) if "qutrit" in scheme else MODEL
    likelihood = Likelihood(
        Hypothesis(model, detector, 0.04, "milstein" if scheme == "milstein" else "exact", waveforms)
    )
    index = torch.arange(len(lengths))
    records = Records(samples, length.cumsum(0) - length, length)
    if waveforms is not None:
        records = replace(records, waveforms=torch.from_numpy(waveforms), waveform=index % 3)
    initial, effect = likelihood.filter_pass.initial[index % 6], likelihood.filter_pass.effects[index % 7]
    if "qutrit" in scheme:  # Leakage within a bin or two is too unlikely for float32 to resolve.
        effect = effect + 0.02 * likelihood.filter_pass.effects[-1]
    cotangent = torch.randn(len(lengths), max(lengths) + 1, initial.shape[1])
    fused = sweep_fused(
        likelihood.filter_pass.filter, records, initial.float(), Objective(0.7, effect.float(), cotangent, True), True
    )
    twin = sweep_torch(likelihood.filter_pass.filter, records, initial, Objective(0.7, effect, cotangent, True), True)
    for name, found, expected in zip(fused._fields[:-1], fused[:-1], twin[:-1], strict=True):  # All but the track.
        if name == "d_initial":  # v₀ is always 1, so the gradient for it means nothing.
            found, expected = found[:, 1:], expected[:, 1:]
        if name == "d_maps" and scheme == "milstein":
            found, expected = (for_a_qubit(d_maps, likelihood.filter_pass.filter) for d_maps in (found, expected))
        np.testing.assert_allclose(found, expected, atol=2e-4 * (1 + expected.abs().max().item()), err_msg=name)


@pytest.mark.parametrize("scheme", ["exact", "milstein"])
def test_members_that_share_a_sweep_get_what_each_gets_alone(scheme, shots):
    batch, models = Batch.of(shots[:50]), [MODEL, MODEL.with_values(omega_r=1.0, eta=0.6, readout_error_plus=0.1)]
    filter_passes = [
        Likelihood(Hypothesis(model, Calibration.identity(2), 0.04, scheme)).filter_pass for model in models
    ]
    initial, effect = map(torch.stack, zip(*(filter_pass.ends(batch) for filter_pass in filter_passes), strict=True))
    shared = replace(
        filter_passes[0].filter, maps=torch.stack([filter_pass.filter.maps for filter_pass in filter_passes])
    )
    found = sweep_members(shared, batch.records, initial, Objective(1.0, effect))
    for i, maps in enumerate(shared.maps):
        objective = Objective(1.0, effect[i].double())
        alone = sweep_torch(replace(shared, maps=maps), batch.records, initial[i].double(), objective)
        np.testing.assert_allclose(found.record[i], alone.record, atol=1e-3)
        gradients = found.d_maps[i], alone.d_maps.sum(0)
        if scheme == "milstein":
            gradients = [for_a_qubit(d_maps, shared) for d_maps in gradients]
        np.testing.assert_allclose(*gradients, rtol=1e-3, atol=0.05)


@given(st.integers(1, 40), st.integers(0, 20), st.integers(1, 3))
def test_whitening_is_a_causal_convolution(bins, lags, channels):
    rng = np.random.default_rng(bins)
    x, taps = rng.normal(size=(3, bins, channels)), rng.normal(size=(lags + 1, channels, channels))
    expected = [sum(lfilter(taps[:, c, d], 1, x[..., d]) for d in range(channels)) for c in range(channels)]
    np.testing.assert_allclose(whiten(torch.from_numpy(x), torch.from_numpy(taps)), np.stack(expected, -1), atol=1e-12)


@pytest.mark.parametrize("model", [MODEL, qtml.QutritModel(2.0, 1.0, 0.4, leaked_signal=-0.5)])
def test_kernel_equals_its_twin_for_a_strong_measurement_that_sets_in(model):
    onset = Apparatus({"apparatus.onset.0": -0.7, "apparatus.onset.1": -0.2}, bins=20)
    hypothesis = Hypothesis(model.with_values(gamma_d=300.0), Calibration.identity(2), 0.04, apparatus=onset)
    batch = Batch.of(qtml.simulate(hypothesis.model, 10, qtml.Protocol(max_duration=0.8), step=1e-4))
    likelihood = Likelihood(hypothesis, ["omega_r", "eta", "detector.gain.0", "detector.offset.0", *onset.numbers])
    fused, twin = (
        likelihood.scores(replace(batch, samples=batch.samples.to(t)), "joint") for t in (torch.float32, float)
    )
    assert hypothesis.expansion.nodes
    np.testing.assert_allclose(fused, twin, atol=5e-3, rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "scheme", "target"),
    [
        (MODEL, "exact", "joint"),
        (MODEL, "exact", "outcome"),
        (MODEL, "exact", "record"),
        (MODEL, "milstein", "joint"),
        (qtml.QutritModel(2.0, 1.0, 0.4), "exact", "joint"),
        (qtml.CavityModel(fock_states=2), "exact", "joint"),
    ],
)
def test_each_shots_score_is_the_slope_of_its_log_likelihood(model, scheme, target):
    batch = Batch.of(qtml.simulate(model, 12, qtml.Protocol(min_duration=0.4, max_duration=1.5)))
    hypothesis = Hypothesis(model, calibration(2, 1, 1, np.random.default_rng(0)), 0.04, scheme)
    names = [name for name, p in model.parameters.items() if p.low < p.value] + list(hypothesis.calibration.values())
    precise, point = replace(batch, samples=batch.samples.double()), hypothesis.vector(names)

    def log_likelihood(vector):
        found = Likelihood(hypothesis.with_vector(names, vector)).evaluate(precise)
        return (target != "outcome") * found.record + (target != "record") * found.probability.log()

    slopes = torch.stack(
        [(log_likelihood(point + h) - log_likelihood(point - h)) / 2e-3 for h in 1e-3 * np.eye(len(names))], 1
    )
    found = Likelihood(hypothesis, names).scores(batch, target)
    np.testing.assert_allclose(found[:, 1], log_likelihood(point), atol=1e-4)
    np.testing.assert_allclose(found[:, 2:], slopes, atol=5e-3, rtol=2e-3)


@pytest.mark.parametrize("scheme", ["exact", "milstein"])
def test_autograd_through_the_filter_matches_finite_differences(scheme, device):
    batch = Batch.of(qtml.simulate(device, 5, qtml.Protocol(min_duration=0.1, max_duration=0.5)))
    batch, names = replace(batch, samples=batch.samples.double()), ["omega_r", "eta", "detuning", "readout_error_plus"]
    hypothesis = Hypothesis(
        device.with_values(readout_error_plus=0.1, preparation_error=0.1), Calibration.identity(2), 0.04, scheme
    )
    losses = Differentiable(hypothesis, names)
    values = torch.tensor(hypothesis.vector(names))[None].requires_grad_()
    assert torch.autograd.gradcheck(lambda v: losses.log_likelihood(v, batch, "joint"), values, atol=1e-6)
    assert torch.autograd.gradcheck(
        lambda v: (losses.trajectories(v, batch)[0][batch.valid] ** 2).sum(), values, atol=1e-6
    )


def test_trajectories_as_read_are_shrunk_and_shifted_by_the_readout_errors(device, shots):
    flawed, batch = device.with_values(readout_error_plus=0.05, readout_error_minus=0.15), Batch.of(shots[:4])
    losses = Differentiable(Hypothesis(flawed, Calibration.identity(2), 0.04), ["readout_error_plus"])
    true, read = (losses.trajectories(torch.tensor([[0.05]]), batch, as_read) for as_read in (False, True))
    np.testing.assert_allclose(read, (1 - 0.05 - 0.15) * true + (0.15 - 0.05), atol=1e-6)


def test_scores_do_not_depend_on_the_number_of_threads(device, shots):
    likelihood, found, before = (
        Likelihood(Hypothesis(device, Calibration.identity(2), 0.04), device.free),
        [],
        torch.get_num_threads(),
    )
    assert is_fused(likelihood.filter_pass.filter, torch.zeros(1, 4))
    for count in (1, 2):
        torch.set_num_threads(count)
        found.append(likelihood.scores(Batch.of(shots[:100]), "joint"))
    torch.set_num_threads(before)
    np.testing.assert_allclose(*found, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("runner", [threads.on_pool, threads.on_openmp])
def test_each_share_runs_once_and_an_error_in_any_thread_reaches_the_caller(runner):
    if runner is threads.on_openmp and not threads.openmp():
        pytest.skip("torch brings no GNU OpenMP here")
    ran = []
    runner(ran.append, 5)
    assert sorted(ran) == [0, 1, 2, 3, 4]
    with pytest.raises(ZeroDivisionError):
        runner(lambda thread: 1 / (thread - 1), 2)


def test_shots_of_100_000_bins_keep_their_likelihood_and_gradient_in_float32(device):
    batch = Batch.of(qtml.simulate(device, 2, qtml.Protocol(0.04, 4000.0, 4000.0, axes=[]), step=0.01))
    hypothesis = Hypothesis(device, Calibration.identity(2), 0.04)
    found, u = Likelihood(hypothesis, ["omega_r"]).scores(batch, "record"), batch.record[0].double().numpy() / 0.2

    def log_likelihood(omega_r):
        """The plain recursion in float64."""
        filter = Likelihood(hypothesis.with_vector(["omega_r"], [omega_r])).filter_pass.filter
        matrices, v, total = np.tensordot(filter.expansion.features(torch.from_numpy(u)), filter.maps, 1), None, 0.0
        v = Likelihood(hypothesis).filter_pass.initial[batch.preparation[0]].numpy()
        for matrix in matrices:
            w = matrix @ v
            v, total = w / w[0], total + np.log(w[0])
        return total - (u**2).sum() / 2 - len(u) * np.log(2 * np.pi * 0.04)

    above, below = log_likelihood(1.3951), log_likelihood(1.3949)
    assert found[0, 1] == pytest.approx((above + below) / 2, abs=0.05)
    assert found[0, 2] == pytest.approx((above - below) / 2e-4, rel=1e-3, abs=1e-2)


def loop_inputs(device, where):
    filter = Likelihood(Hypothesis(device, Calibration.identity(2), 0.04)).filter_pass.filter
    generator = torch.Generator().manual_seed(0)
    features, mask = (
        filter.expansion.features(torch.randn(3, 5, 2, generator=generator)),
        torch.ones(3, 5, dtype=torch.bool),
    )
    return [x.to(where) for x in (filter.maps.float(), features, torch.eye(4)[:1].repeat(5, 1), mask)]


def loop(maps, features, initial, mask):
    return run_filter(exact_step(maps, 1), 1.05, features, initial, mask, mask).states


def test_time_loop_never_reads_a_value_and_names_no_device(device):
    """A meta tensor has no values to wait for, and cannot be mixed with one that was made on the CPU."""
    maps, *rest = loop_inputs(device, "meta")
    states = loop(maps.requires_grad_(), *rest)
    assert torch.autograd.grad(states.sum(), maps)[0].device.type == states.device.type == "meta"


def test_whole_torch_sweep_makes_every_tensor_beside_its_inputs(device, shots):
    class Strict(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function in (torch.zeros, torch.ones, torch.empty, torch.full, torch.arange, torch.eye, torch.tensor):
                assert isinstance((kwargs or {}).get("device"), torch.device), function
                made.append(function)
            return function(*args, **(kwargs or {}))

    made, likelihood = [], Likelihood(Hypothesis(device, Calibration.identity(2), 0.04))
    records, initial = Batch.of(shots[:3]).records, likelihood.filter_pass.initial[:3]
    with Strict():
        sweep_torch(
            likelihood.filter_pass.filter,
            records,
            initial,
            Objective(1.0, likelihood.filter_pass.effects[:3], None, True),
            True,
        )
    assert made


def test_time_loop_compiles_without_a_graph_break(device):
    inputs = loop_inputs(device, "cpu")
    torch.testing.assert_close(torch.compile(loop, fullgraph=True, backend="eager")(*inputs), loop(*inputs))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_scores_on_a_gpu_equal_those_on_the_cpu(device, shots):
    likelihood, batch = (
        Likelihood(Hypothesis(device, Calibration.identity(2), 0.04), device.free),
        Batch.of(shots[:200]),
    )
    np.testing.assert_allclose(
        likelihood.scores(batch.to("cuda"), "joint"), likelihood.scores(batch, "joint"), atol=1e-3
    )
