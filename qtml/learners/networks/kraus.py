"""`Kraus`: a recurrent layer whose hidden state is a density matrix, and whose step is a completely positive map."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from qtml.kernels.kraus import kraus_outputs, kraus_step
from qtml.labels import CARDINAL_STATES
from qtml.learners.networks.channels import as_real, lindblad_channel, operator_basis

# These were set on eight simulated devices that `benchmarks/networks.py` does not use. Rates are per bin.
MEMORY_TURN, MEMORY_JUMP = 0.05, 0.3  # The units of the memory's Hamiltonian, at the least, and of its jump operators.
FIRST_DAMPING = 2.0  # In a shot. A state that fades early leaves the frequency fewer local optima.
MOST_JUMPS = 4.0  # In a shot, for the unit of all but one σz. Steps that all dephase overshoot, and never come back.
SPARSITY = 0.4  # The prior's slope at 0, in nats per √shots. That is about the noise in a typical weight's gradient.
SHOT_BINS = 50  # A longer shot counts as several.
SMALL, LARGE = 0.002, 0.1  # The prior is round for weights below the first, and flattens above the second.
OF_THE_QUBIT, OF_THE_MEMORY_ALONE = 0.5, 0.1  # Factors on the prior. What couples the two has 1.
OF_THE_READOUT = 2.5  # Between 2 and 3, so that the readout takes only a loss of contrast that all three axes share.


class Scales(NamedTuple):
    """What the cell is told of the training shots, as JSON values. None has a unit of time.

    Attributes:
        turn: The angles by which the qubit turns about x, y and z in one bin, at the largest drive.
        dephasing: Γ_d Δt.
        information: η Γ_d Δt.
        drive: The largest value of a sampled drive.
        shots: How many there are.
        bins: In a typical one.
        skip: The first bins, whose samples the calibration does not trust. They are taken as not observed.
        readout: From (x, y, z, 1) to the mean outcome along each axis, (3, 4).
        shows_turn: Whether the preparations and readouts would show a turn of all states about x, about y and about z.
    """

    turn: Sequence[float] = (0.0, 0.0, 0.0)
    dephasing: float = 0.05
    information: float = 0.02
    drive: float = 1.0
    shots: int = 1
    bins: float = 50.0
    skip: int = 0
    readout: Sequence[Sequence[float]] = ((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0))
    shows_turn: Sequence[bool] = (True, True, True)


class Kraus(nn.Module):
    """ρ' ∝ E(M E(ρ) M†), for a qubit and a small memory: M depends on the sample, and E is half a bin of all else.

        M = 1 + Σ u_a C_a + ½ Σ (u_a u_b − δ_ab) (C_a C_b + X_ab) − ½ Σ C_a†C_a,        u = ΔM/√Δt
        E = exp(½ the Lindbladian of H and the L_j)

    A drive ε is one more input, with −iH_ε as its C and no δ. All these operators are free matrices, so ρ is physical
    for any weights. The outputs are linear in ρ: the qubit's Bloch vector, the signal Tr[(C + C†) E(ρ)] and the mean
    readouts, each with a learned correction. A sparse prior keeps at zero what the shots do not ask for.

    The weights are coefficients of `operator_basis`, in units that `adapt` takes from the data.

    Args:
        levels: Of ρ: twice those of the memory.
        channels: The first inputs, which are increments of variance `dt`.
        controls: The other inputs, which are drives times √dt.
        dt: The bin width in the cell's own time.
    """

    basis: Tensor  # Its real and imaginary parts, along the last axis.
    units: Tensor  # Of each operator's weights: H, each C, each control's H, and the L_j. (operators, 1, levels²)
    is_adapted: Tensor
    is_free: Tensor  # Which of the qubit's weights count.
    readout: Tensor
    prior_weights: Tensor
    cardinal: Tensor

    def __init__(self, levels: int, channels: int, controls: int, dt: float) -> None:
        super().__init__()
        self.levels, self.channels, self.inputs, self.dt, self.skip = levels, channels, channels + controls, dt, 0
        memory, size = levels // 2, levels**2
        self.register_buffer("basis", torch.view_as_real(operator_basis(memory)).clone(), persistent=False)
        self.register_buffer("cardinal", torch.tensor(CARDINAL_STATES, dtype=torch.float32), persistent=False)
        self.register_buffer("readout", torch.eye(3, 4), persistent=False)
        self.register_buffer("is_adapted", torch.tensor(False))

        weights = self._first_weights()
        self.register_buffer("units", self._units(Scales(), len(weights)))
        prior = torch.ones(len(weights), 1, size)
        prior[: self.inputs + 4, :, :4] = OF_THE_QUBIT
        prior[0, :, 4::4] = prior[self.inputs + 4 :, :, 4::4] = OF_THE_MEMORY_ALONE
        self.register_buffer("prior_weights", prior, persistent=False)

        # `Soap` takes matrices. Those of the qubit and of the memory are apart, since the memory's wait their turn.
        self.qubit = nn.Parameter(weights[..., :4].flatten(1))
        self.register_buffer("is_free", torch.ones(self.qubit.shape), persistent=False)
        self.memory = nn.Parameter(weights[..., 4:].flatten(1))
        self.second_order = nn.Parameter(torch.zeros(self.inputs * (self.inputs + 1) // 2, 2 * size))
        self.decode = nn.Parameter(torch.zeros(3 + channels, size))
        self.contrast_and_bias = nn.Parameter(torch.zeros(2))
        self.prepared = nn.Parameter(pad(1.3 * self.cardinal, (0, 0, 0, 1)))  # Six preparations and the steady state.
        self.first_memory = nn.Parameter(torch.tensor([1.0] + [0.15] * (memory - 1)))

    def _first_weights(self) -> Tensor:
        """A qubit that is measured too weakly and soon forgets, and a memory seldom in use, (operators, 2, levels²)."""
        memory, jumps = self.levels // 2, 1 + self.inputs
        weights = torch.zeros(jumps + 3 + 2 * (memory - 1), 2, self.levels**2)
        weights[1, 0, 3], weights[jumps, 0, 3] = 0.3, 0.5  # σz
        weights[jumps + 1, 0, 1] = weights[jumps + 1, 1, 2] = weights[jumps + 2, 0, 1] = 0.25  # σ₋ and σ₊
        weights[jumps + 2, 1, 2] = -0.25
        for level in range(1, memory):  # Jumps down to the memory's first level, and rarer ones up.
            down, up, x, y = jumps + 1 + 2 * level, jumps + 2 + 2 * level, 4 * level * memory, 4 * level
            weights[down, 0, x] = weights[down, 1, y] = 0.25
            weights[up, 0, x], weights[up, 1, y] = 0.07, -0.07
            weights[1, 0, x + y] = (-1) ** level  # A memory that left no trace in the record would have no gradient.
        return weights + 0.03 * torch.randn_like(weights)

    def _units(self, scales: Scales, operators: int) -> Tensor:
        turn, jumps = max(math.hypot(*scales.turn) / 4, 4 / scales.bins) / 2, 1 + self.inputs
        units = torch.empty(operators, 1, self.levels**2)
        units[0], units[0, :, 4:] = turn, max(turn, MEMORY_TURN)
        units[1 : 1 + self.channels] = math.sqrt(max(scales.information, 0.05 / scales.bins) / 2 / self.channels)
        units[1 + self.channels : jumps] = turn / scales.drive
        dephasing = max(scales.dephasing, 1 / scales.bins)
        units[jumps:] = math.sqrt(min(dephasing, MOST_JUMPS / scales.bins) / 2)
        units[jumps, :, 3] = math.sqrt(dephasing / 2)
        units[jumps + 3 :, :, 4:] = MEMORY_JUMP
        return units

    @torch.no_grad()
    def adapt(self, scales: Scales) -> None:
        """Take on these shots' apparatus. The weights get their units, and H its turn, only before the first training.

        No gradient leads to the turn of a fast qubit whose shots all have one duration.
        """
        self.skip = scales.skip
        self.readout.copy_(torch.tensor(scales.readout))
        driven = 1 + self.channels if self.inputs > self.channels else 0
        # A turn that nothing shows is fixed by convention: I measures z, and the drive has no part along y.
        self.is_free[1, 2], self.is_free[1, 1], self.is_free[driven, 2] = scales.shows_turn
        if not self.is_adapted:
            self.is_adapted.fill_(True)
            self.units.copy_(self._units(scales, len(self.units)))
            relaxation = slice(self.inputs + 2, self.inputs + 4)
            self.qubit[relaxation] *= math.sqrt(FIRST_DAMPING / scales.bins) / self.units[relaxation, :, 0]
            for operator, axis in ((driven, 0), (0, 1), (0, 2)):
                self.qubit[operator, 1 + axis] = scales.turn[axis] / 2 / self.units[0, 0, 0]

    def first_learned(self) -> list[nn.Parameter]:
        """The weights of a plain qubit. If the others moved from the start, they would do its work, and badly."""
        return [self.qubit, self.prepared]

    def prior(self, scales: Scales) -> Tensor:
        """−log of the prior on the weights, for each training shot."""

        def penalty(weights: Tensor) -> Tensor:
            return LARGE * ((weights.square() + SMALL**2).sqrt() / LARGE).log1p()

        prepared = self.prepared[:6] - self.cardinal * (self.prepared[:6] * self.cardinal).sum() / 6
        corrections = torch.cat([self.second_order.flatten(), self.decode.flatten(), prepared.flatten()])
        total = (penalty(self._weights()) * self.prior_weights).sum() + penalty(corrections).sum()
        total = total + OF_THE_READOUT * penalty(self.contrast_and_bias).sum()
        return SPARSITY * math.sqrt(max(scales.bins / SHOT_BINS, 1) / scales.shots) * total

    def _weights(self) -> Tensor:
        qubit = (self.qubit * self.is_free).view(-1, 2, 4)
        return torch.cat([qubit, self.memory.view(len(qubit), 2, self.levels**2 - 4)], dim=2)

    def _basis(self) -> Tensor:
        return torch.view_as_complex(self.basis.cpu())

    def _operators(self, weights: Tensor) -> Tensor:
        """From the real and imaginary coefficients, (operators, 2, levels²)."""
        flat = torch.complex(*weights.cpu().unbind(1)) @ self._basis().flatten(1)
        return flat.unflatten(1, (self.levels, self.levels))

    def starts(self) -> Tensor:
        """The hidden state of each preparation, and last of the steady state, (7, levels²)."""
        angle = (self.prepared.square().sum(1, keepdim=True) + 1e-12).sqrt()
        return self.start_at(self.prepared * angle.sin() / angle)

    def start_at(self, bloch: Tensor) -> Tensor:
        """The hidden states of these Bloch vectors, (states, 3), with the memory as it is when a shot begins."""
        qubit = pad(bloch, (1, 0), value=1) / 2 @ self.basis[:4, :2, :2].sum(-1).flatten(1)
        memory = self.first_memory.square().diag() / self.first_memory.square().sum()
        return (memory[:, None, :, None] * qubit.view(-1, 1, 2, 1, 2)).flatten(1)

    def stages(self) -> tuple[Tensor, Tensor]:
        """The `maps` and `operators` of `kraus_outputs`, whose state is the one just after M.

        They come from small complex matrices, which are the CPU's work on any device.
        """
        operators = self._operators(self._weights() * self.units)
        hermitian, jumps = (operators + operators.mH) / 2, 1 + self.inputs
        measured = operators[1 : 1 + self.channels]
        if self.channels == 2:  # The second's weights are what it has beyond being the Q of the first.
            measured = torch.stack([measured[0], measured[1] - 1j * measured[0]])
        half = lindblad_channel(hermitian[0], operators[jumps:], 0.5)
        couplings = torch.cat([measured, -1j * hermitian[1 + self.channels : jumps]])
        observed, unobserved = self._kraus_operators(couplings)

        unfinished = [torch.eye(len(half)).to(half)]  # What the bin before each step has yet to do.
        if self.skip:
            unfinished += [half @ lindblad_channel(0 * hermitian[0], measured, 1.0)] * self.skip
        maps = torch.cat([half, self._decoder(measured, half)]) @ torch.stack([*unfinished, half])
        kraus = torch.stack([unobserved] * self.skip + [observed] * 2)
        return maps.to(self.qubit), torch.stack([kraus.real, kraus.imag], dim=2).to(self.qubit)

    def _kraus_operators(self, couplings: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of M, (products, levels, levels): in a bin that is observed, and in one that is not."""
        a, b = torch.triu_indices(self.inputs, self.inputs, device=couplings.device)
        units, measured = self.units[1 : 1 + self.inputs, :, :1].cpu(), couplings[: self.channels]
        is_square, is_drive = (a == b)[:, None, None], (a >= self.channels)[:, None, None]
        second = (couplings[a] @ couplings[b] + couplings[b] @ couplings[a]) / (2 + 2 * is_square)
        second = second + self._operators(self.second_order.cpu().view(len(a), 2, -1) * units[a] * units[b])
        one = self._basis()[:1]
        constant = one - (measured.mH @ measured).sum(0) / 2 - (second * (is_square & ~is_drive)).sum(0)
        unobserved = torch.cat([one, 0 * measured, couplings[self.channels :], second * is_drive])
        return torch.cat([constant, couplings, second]), unobserved

    def _decoder(self, measured: Tensor, half: Tensor) -> Tensor:
        """From ρ to the Bloch vector, the next ΔM and the mean readouts, (3 + channels + 3, levels²)."""
        basis, unit = as_real(self._basis()), self.units[1, 0, 0].cpu()
        learned, trace = self.decode.cpu() @ basis, basis[:1]
        bloch = basis[1:4] + learned[:3]
        signal = (as_real(measured + measured.mH) + 2 * unit * learned[3:]) @ half
        contrast, bias = self.contrast_and_bias.cpu()
        read = (1 + contrast) * self.readout.cpu() @ torch.cat([bloch, trace]) + bias * trace
        return torch.cat([bloch, signal * self.dt**0.5, read])

    @torch.compiler.disable
    def decoded(self, preparation: Tensor, inputs: Tensor, length: Tensor) -> Tensor:
        """What `_decoder` gives for each state, with zeros past each shot's end, (shots, bins + 1, outputs)."""
        run = _scanned if torch.compiler.is_compiling() else kraus_outputs  # The first while it is being exported.
        outputs = run(*self.stages(), self.starts()[preparation], inputs / self.dt**0.5, length)
        if self.training:  # Losses see the Bloch vector as it is decoded, so that they can bring it back.
            return outputs
        return torch.cat([within_sphere(outputs.mT[:, :3], dim=1), outputs.mT[:, 3:]], dim=1).mT


def within_sphere(bloch: Tensor, dim: int) -> Tensor:
    """The decoder's correction can lead outside. The margin is for rounding."""
    return bloch * (bloch.square().sum(dim, keepdim=True) * (1 + 1e-6)).clamp(min=1).rsqrt()


def _scanned(maps: Tensor, operators: Tensor, initial: Tensor, inputs: Tensor, length: Tensor) -> Tensor:
    """`kraus_outputs`, by a loop that `torch.export` can trace for any number of bins. Padding is left as it comes."""
    from torch._higher_order_ops.scan import scan  # It has no public name yet. If it moves, only the export fails.

    def step(state: Tensor, given: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        state = kraus_step(given[0], given[1], state, given[2])
        return state, state.clone()

    size, stage = initial.shape[1], torch.arange(inputs.shape[1]).clamp(max=len(maps) - 1)
    _, later = scan(step, initial, (maps[stage, :size], operators[stage], inputs.transpose(0, 1)))
    decoders = maps[(stage + 1).clamp(max=len(maps) - 1), size:]
    outputs = (later[:, :, None] * decoders[:, None]).sum(-1).transpose(0, 1)
    return torch.cat([(initial @ maps[0, size:].T)[:, None], outputs], dim=1)
