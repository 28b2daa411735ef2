import numpy as np
import pytest
import torch
from scipy.linalg import expm

from qtml.kernels.series import differentiable_maps
from qtml.physics.expansion import Expansion

POWERS = tuple((a, n - a) for n in range(4) for a in range(n + 1))


def random_blocks(size):
    return torch.from_numpy(np.random.default_rng(0).normal(0, size, (2, 3, 4, 4)))


@pytest.mark.parametrize("size", [0.05, 0.5])  # The larger needs squaring, which torch does.
def test_maps_are_the_series_of_the_exponential(size):
    blocks, s, t = random_blocks(size), 2e-3, -3e-3
    maps = differentiable_maps(Expansion(POWERS, 2), blocks).numpy()
    for series, (generator, first, second) in zip(maps, blocks.numpy(), strict=True):
        summed = sum(s**a * t**b * term for (a, b), term in zip(POWERS, series, strict=True))
        np.testing.assert_allclose(summed, expm(generator + s * first + t * second), atol=1e-9, rtol=0)


def test_gradient_matches_finite_differences():
    blocks = random_blocks(0.05).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: differentiable_maps(Expansion(POWERS, 2), x), blocks)
