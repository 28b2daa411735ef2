"""The fused Kraus recurrence against its twin in float64, and the twin against complex matrices."""

import pytest
import torch

from qtml.kernels.kraus import kraus_outputs, kraus_outputs_torch, sandwich


def problem(channels=2, shots=37, bins=21, stages=3, outputs=5, levels=4):
    torch.manual_seed(0)
    maps = 0.01 * torch.randn(stages, levels**2 + outputs, levels**2) + torch.eye(levels**2 + outputs, levels**2)
    operators = 0.02 * torch.randn(stages, (channels + 1) * (channels + 2) // 2, 2, levels, levels)
    operators[:, 0, 0] += torch.eye(levels)
    length, inputs = torch.randint(bins + 1, (shots,)), torch.randn(shots, bins, channels)
    length[0], length[-1] = 0, bins
    inputs[torch.arange(bins) >= length[:, None]] = torch.nan
    initial = torch.eye(levels).flatten() / levels + 0.02 * torch.randn(shots, levels**2)
    return maps, operators, initial, inputs, length


def results(function, dtype, *arguments):
    *weights, inputs, length = arguments
    weights = [x.to(dtype).clone().requires_grad_() for x in weights]
    outputs = function(*weights, inputs.to(dtype), length)
    cotangent = torch.randn(outputs.shape, generator=torch.Generator().manual_seed(1))
    return [outputs.detach(), *torch.autograd.grad((outputs * cotangent).sum(), weights, materialize_grads=True)]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    "sizes", [{}, {"channels": 1, "outputs": 3}, {"channels": 3, "stages": 1}, {"shots": 1}, {"bins": 0}, {"bins": 1}]
)
def test_outputs_and_gradients_are_the_twins(sizes, threads):
    arguments, before = problem(**sizes), torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        fused = results(kraus_outputs, torch.float32, *arguments)
    finally:
        torch.set_num_threads(before)
    for found, expected in zip(fused, results(kraus_outputs_torch, torch.float64, *arguments), strict=True):
        torch.testing.assert_close(found.double(), expected, rtol=0, atol=2e-5 * expected.abs().max().item())


def test_the_real_form_is_that_of_complex_matrices():
    torch.manual_seed(0)
    operator, root = torch.randn(2, 4, 4, dtype=torch.complex128)
    before = root @ root.mH
    after = operator @ before @ operator.mH
    found = sandwich(operator.real, operator.imag, before.real + before.imag)
    torch.testing.assert_close(found, after.real + after.imag)


def test_shapes_and_lengths_that_do_not_fit_are_refused():
    *weights, inputs, length = problem()
    with pytest.raises(ValueError, match="do not fit"):
        kraus_outputs(*weights, inputs[..., :1], length)
    with pytest.raises(ValueError, match="must lie between"):
        kraus_outputs(*weights, inputs, length + 1)
