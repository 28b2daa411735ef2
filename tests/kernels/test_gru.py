"""The fused GRU against `torch.nn.GRU` in float64."""

import copy

import numba
import numpy as np
import pytest
import torch
from scipy.special import expit
from torch import nn

from qtml.kernels.activations import sigmoid
from qtml.kernels.gru import decoded_gru, decoded_gru_torch
from qtml.kernels.simd import LANES, load, store


def problem(units=16, channels=2, outputs=3, shots=37, bins=21, seed=0):
    torch.manual_seed(seed)
    gru, decode = nn.GRU(channels, units, batch_first=True), nn.Linear(units, outputs)
    length = torch.randint(bins + 1, (shots,))
    length[0], length[-1] = 0, bins
    return gru, decode, torch.randn(shots, units, requires_grad=True), torch.randn(shots, bins, channels), length


def in_float64(gru, decode, initial, record, length):
    layers = (copy.deepcopy(layer).double() for layer in (gru, decode))
    return *layers, initial.detach().double().requires_grad_(), record.double(), length


def gradients(decoded, gru, decode, initial, *_):
    weights = torch.randn(decoded.shape, generator=torch.Generator().manual_seed(1))
    wanted = [initial, *gru.parameters(), *decode.parameters()]
    return torch.autograd.grad((decoded * weights).sum(), wanted, materialize_grads=True)


def results(function, arguments):
    decoded = function(*arguments)
    return [decoded.detach(), *gradients(decoded, *arguments)]


def assert_matches_twin(arguments):
    exact = results(decoded_gru_torch, in_float64(*arguments))
    for found, expected in zip(results(decoded_gru, arguments), exact, strict=True):
        torch.testing.assert_close(found.double(), expected, rtol=0, atol=2e-5 * expected.abs().max().item())


def test_sigmoid_is_accurate_everywhere_and_keeps_nan():
    @numba.njit
    def apply(values):
        for i in range(len(values) // LANES):
            store(values, i, sigmoid(load(values, i)))

    x = np.r_[np.linspace(-40, 40, 99_995), -np.inf, np.inf, -1e30, 1e30, np.nan].astype(np.float32)
    expected = expit(x.astype(np.float64))
    apply(x)
    np.testing.assert_allclose(x, expected, rtol=0, atol=3e-7)


def test_each_shot_is_decoded_as_if_it_were_alone():
    gru, decode, initial, record, length = problem()
    with torch.no_grad():
        decoded = decoded_gru(gru, decode, initial, record, length)
        for shot, bins in enumerate(length.tolist()):
            hidden = torch.cat([initial[shot, None], gru(record[shot], initial[shot, None])[0]])
            torch.testing.assert_close(decoded[shot, : bins + 1], decode(hidden[: bins + 1]), rtol=0, atol=5e-6)
            assert not decoded[shot, bins + 1 :].any()


@pytest.mark.parametrize(
    ("units", "channels", "outputs", "shots", "bins"),
    [
        (16, 2, 3, 70, 40),
        (16, 1, 4, 16, 7),
        (1, 1, 1, 1, 8),
        (2, 5, 2, 17, 9),
        (5, 2, 5, 33, 16),
        (7, 3, 9, 15, 1),
        (40, 2, 3, 20, 12),
        (16, 2, 3, 20, 0),
        (8, 2, 3, 3, 3000),
    ],
)
def test_values_and_gradients_match_the_twin(units, channels, outputs, shots, bins):
    assert_matches_twin(problem(units, channels, outputs, shots, bins))


def test_saturated_gates_match_the_twin():
    arguments = problem()
    with torch.no_grad():
        arguments[0].bias_ih_l0[::3] = 200 * torch.randn(16).sign()
    assert_matches_twin(arguments)


@pytest.mark.parametrize("function", [decoded_gru, decoded_gru_torch])
def test_padding_has_no_effect(function):
    arguments = *_, record, length = problem()
    clean = results(function, arguments)
    record[torch.arange(record.shape[1]) >= length[:, None]] = torch.nan
    assert all(map(torch.equal, results(function, arguments), clean))


def test_results_repeat_bit_for_bit_whatever_the_tape_held_before():
    first = results(decoded_gru, problem(shots=100))
    gru, decode, initial, record, length = problem(shots=200)
    assert decoded_gru(gru, decode, initial * torch.nan, record, length)[:, 0].isnan().all()
    assert all(map(torch.equal, results(decoded_gru, problem(shots=100)), first))


@pytest.mark.parametrize("threads", [1, 3])
def test_any_number_of_threads_matches_the_twin(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert_matches_twin(problem(shots=100))


def test_a_later_forward_pass_leaves_an_earlier_graph_intact():
    arguments = problem()
    expected = results(decoded_gru, arguments)[1:]
    decoded = decoded_gru(*arguments)
    decoded_gru(*problem(seed=1))
    assert all(map(torch.equal, gradients(decoded, *arguments), expected))


def test_float64_and_gradients_of_the_record_agree_with_finite_differences():
    gru, decode, initial, record, length = in_float64(*problem(units=3, shots=3, bins=4))
    assert torch.autograd.gradcheck(
        lambda h, x: decoded_gru(gru, decode, h, x, length), (initial, record.requires_grad_())
    )


def test_arguments_that_would_reach_outside_an_array_are_refused():
    gru, decode, initial, record, length = problem()
    with pytest.raises(ValueError, match="between 0 and the record's 21 bins"):
        decoded_gru(gru, decode, initial, record, length + 1)
    with pytest.raises(ValueError, match="do not fit"):
        decoded_gru(gru, decode, initial, record[..., :1], length)
    with pytest.raises(ValueError, match="one layer"):
        decoded_gru(nn.GRU(2, 16, num_layers=2, batch_first=True), decode, initial, record, length)
