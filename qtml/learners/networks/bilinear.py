"""`Bilinear`: a recurrent layer in which each sample multiplies the state, as in any filter of a measured system."""

import torch
from torch import Tensor, nn

from qtml.kernels.bilinear import bilinear_states, bilinear_step
from qtml.labels import CARDINAL_STATES

_RATE = 10.0  # What a weight of 1 stands for, per unit of `dt`. With less, a short run misses a fast qubit's rates.
_SECOND_ORDER = 0.2  # Products of two inputs are corrections, so their weights count for less and move more slowly.


class Bilinear(nn.Module):
    """h' = u / d, where (u, d) = (1 + Σ_k φ_k W_k) (h, 1), and the φ_k are the inputs' polynomials up to degree 2.

    Bayes' rule has this form: it is linear in the state, and then normalizes. So what the layer learns from the many
    mixed states late in a shot also holds for the few pure ones early on, which a GRU must learn separately. The
    weights are free: nothing makes them a Hamiltonian, a measurement, or even a physical map.

    Args:
        units: The size of h.
        channels: The first inputs, which are increments of variance `dt`.
        controls: The other inputs, which are drives times √dt.
        dt: The bin width in the cell's own time.
    """

    basis: Tensor  # Each φ_k as a sum of the products of two of (1, inputs).
    unchanged: Tensor  # The weights on those products that would leave h as it is.

    def __init__(self, units: int, channels: int, controls: int, dt: float) -> None:
        super().__init__()
        self.channels, self.controls = channels, controls
        basis = _basis(channels, controls, dt)
        unchanged = torch.zeros(units + 1, len(basis), units + 1)
        unchanged[:, 0] = torch.eye(units + 1)
        self.register_buffer("basis", basis, persistent=False)
        self.register_buffer("unchanged", unchanged, persistent=False)

        weight = torch.randn_like(unchanged) * 0.1 / units**0.5
        weight[:, 1 + channels + controls :] = 0
        weight[:units] -= unchanged[:units]  # At first h fades in a time of 1.
        weight[:, 0] /= _RATE
        self.weight = nn.Parameter(weight.flatten(1))  # `Soap` takes matrices.

    def set_dt(self, dt: float) -> None:
        """For weights that were learned with another bin width."""
        self.basis.copy_(_basis(self.channels, self.controls, dt))

    @torch.no_grad()
    def start_as_bloch_vector(self, encode: nn.Linear, decode: nn.Linear) -> None:
        """Make the first three units the prepared state and the output. The others start small."""
        encode.weight.uniform_(-0.04, 0.04)
        encode.weight[:3] = torch.tensor(CARDINAL_STATES).T
        decode.weight.copy_(torch.eye(*decode.weight.shape))
        encode.bias.zero_()
        decode.bias.zero_()

    def forward(self, inputs: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """As `nn.GRU` for one shot: from (bins, inputs) and (1, units) to the later states, and the last."""
        states = bilinear_states(self._step_weights(), hidden, inputs[None], torch.tensor([len(inputs)]))[0]
        return states[1:], states[-1:]

    @torch.compiler.disable
    def decoded(self, decode: nn.Linear, initial: Tensor, inputs: Tensor, length: Tensor) -> Tensor:
        """As `decoded_gru`: (shots, bins + 1, outputs), with zeros past each shot's end."""
        valid = torch.arange(inputs.shape[1] + 1, device=inputs.device) <= length[:, None]
        if torch.compiler.is_compiling():  # It is being exported.
            return decode(_scanned(self._step_weights(), initial, inputs)) * valid[..., None]
        states = bilinear_states(self._step_weights(), initial, inputs, length)
        # With time as the last axis, torch's loops run along it and not along the three outputs.
        outputs = torch.baddbmm(decode.bias[:, None], decode.weight.expand(len(states), -1, -1), states.mT)
        return (outputs * valid[:, None]).mT

    def _step_weights(self) -> Tensor:
        return self.unchanged + self.basis.T @ self.weight.view_as(self.unchanged)


def _basis(channels: int, controls: int, dt: float) -> Tensor:
    left, right = torch.triu_indices(channels + controls + 1, channels + controls + 1)
    first_order = [_RATE * dt] + [1.0] * channels + [_RATE * dt**0.5] * controls
    basis = torch.tensor(first_order + [_SECOND_ORDER] * (len(left) - len(first_order))).diag()
    basis[(left == right) & (left > 0) & (left <= channels), 0] = -_SECOND_ORDER * dt  # ΔM² less its mean.
    return basis


def _scanned(weights: Tensor, initial: Tensor, inputs: Tensor) -> Tensor:
    """Every state, by a loop that `torch.export` can trace for any number of bins."""
    from torch._higher_order_ops.scan import scan  # It has no public name yet. If it moves, only the export fails.

    def step(state: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        state = bilinear_step(weights, state, x)
        return state, state.clone()

    _, later = scan(step, initial, inputs.transpose(0, 1))
    return torch.cat([initial[:, None], later.transpose(0, 1)], dim=1)
