"""The fused bilinear recurrence against its twin in float64, and the twin against Bayes' rule."""

import pytest
import torch

from qtml.kernels.bilinear import RADIUS, bilinear_states, bilinear_states_torch, bilinear_step


def problem(units=7, channels=2, shots=37, bins=21, size=0.03):
    torch.manual_seed(0)
    weights = size * torch.randn(units + 1, (channels + 1) * (channels + 2) // 2, units + 1)
    weights[:, 0] += torch.eye(units + 1)
    length, inputs = torch.randint(bins + 1, (shots,)), torch.randn(shots, bins, channels)
    length[0], length[-1] = 0, bins
    inputs[torch.arange(bins) >= length[:, None]] = torch.nan
    return weights, 0.3 * torch.randn(shots, units), inputs, length


def results(function, dtype, weights, initial, inputs, length):
    weights, initial = (x.to(dtype).clone().requires_grad_() for x in (weights, initial))
    states = function(weights, initial, inputs.to(dtype), length)
    cotangent = torch.randn(states.shape, generator=torch.Generator().manual_seed(1))
    return [
        states.detach(),
        *torch.autograd.grad((states * cotangent).sum(), [weights, initial], materialize_grads=True),
    ]


def assert_matches_twin(arguments):
    exact = results(bilinear_states_torch, torch.float64, *arguments)
    for found, expected in zip(results(bilinear_states, torch.float32, *arguments), exact, strict=True):
        torch.testing.assert_close(found.double(), expected, rtol=0, atol=2e-5 * expected.abs().max().item())


@pytest.mark.parametrize(
    "sizes", [{}, {"units": 3, "channels": 1}, {"units": 16, "channels": 3}, {"shots": 1}, {"shots": 100}, {"bins": 0}]
)
def test_states_and_gradients_are_the_twins(sizes):
    assert_matches_twin(problem(**sizes))


def test_threads_share_the_blocks():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_matches_twin(problem(shots=100))
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("scale", [1, 1e-3, 0])
def test_wild_weights_keep_the_state_bounded(scale):
    """The divisor is often |u| / RADIUS at a scale of 1, and mostly the floor below that."""
    weights, *others = problem(bins=4, size=0.5)
    assert_matches_twin((scale * weights, *others))
    assert bilinear_states(scale * weights, *others).norm(dim=-1).max() <= RADIUS * (1 + 1e-6)


def test_a_step_can_be_bayes_rule():
    """A sample x has the likelihood 1 ± x for z = ±1, so z becomes (z + x) / (1 + x z)."""
    weights = torch.zeros(2, 3, 2)
    weights[:, 0], weights[:, 1] = torch.eye(2), torch.eye(2).flip(0)
    assert bilinear_step(weights, torch.tensor([[0.5]]), torch.tensor([[0.2]])).item() == pytest.approx(0.7 / 1.1)


def test_shapes_and_lengths_that_do_not_fit_are_refused():
    weights, initial, inputs, length = problem()
    with pytest.raises(ValueError, match="do not fit"):
        bilinear_states(weights, initial, inputs[..., :1], length)
    with pytest.raises(ValueError, match="must lie between"):
        bilinear_states(weights, initial, inputs, length + 1)
