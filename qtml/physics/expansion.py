"""The exact filter's matrices (Guilmin, Rouchon and Tilloy, arXiv:2505.20382).

Given only a bin's sums, u = ΔM/√Δt, the best estimate of the state after it is

    w = Σ He_a(u_I) He_b(u_Q) A_ab v,      v' = w / w₀,      log p(u | past) = log w₀ − |u|²/2 + const,

where A_ab is the coefficient of sᵃtᵇ in exp(GΔt + √Δt (s C_I + t C_Q)). A sampled drive is one more variable of the
same series, with plain powers in place of the Hermite polynomials.

While the measurement is at the fraction a of its full amplitude, a term of degree n in the record takes the factor aⁿ,
and its dephasing changes by a² − 1, which is the last variable of the series.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.physics.system import System

RECORD_TOLERANCE = 1.5e-3  # The first term left out, against the first-order one.
DRIVE_TOLERANCE = 1e-5  # Tighter, since an error in the drive adds up coherently from bin to bin.
LEAST_ORDER = 3  # A lower one is converged for narrow bins, but is easily biased by noise that is not quite Gaussian.
LARGEST_ORDER = 12
ONSET_ORDER = 2  # Terms of higher degree in the record ignore that the dephasing changes during the onset.
LARGEST_SERIES = 4096  # terms × D: the side of the block matrix.


@dataclass(frozen=True)
class Expansion:
    """The terms kept of the series.

    Attributes:
        powers: For each term, its power of each channel and then of each control. Terms with no channel come first.
        channels: How many of the variables are channels.
        onset: Whether the last variable is a² − 1.
    """

    powers: tuple[tuple[int, ...], ...]
    channels: int
    onset: bool = False

    @property
    def order(self) -> int:
        """The highest degree in the record."""
        return max(self.degrees)

    @cached_property
    def degrees(self) -> list[int]:
        """Each term's degree in the record."""
        return [sum(power[: self.channels]) for power in self.powers]

    @cached_property
    def unobserved(self) -> int:
        """How many terms have no power of the record. Alone they make the master equation's step."""
        return sum(not any(power[: self.channels]) for power in self.powers)

    @cached_property
    def lowered(self) -> list[list[int]]:
        """For each term and variable, the term with one power less of that variable, or −1."""
        index = {power: i for i, power in enumerate(self.powers)}
        return [[index.get((*p[:q], p[q] - 1, *p[q + 1 :]), -1) for q in range(len(p))] for p in self.powers]

    @cached_property
    def recurrence(self) -> list[tuple[int, int, int, int]]:
        """(q, i, n, j) for each term past the first: its feature is x_q × feature i − n × feature j."""
        steps = []
        for power, lowered in zip(self.powers[1:], self.lowered[1:], strict=True):
            q = next(q for q, n in enumerate(power) if n)
            n = power[q] - 1 if q < self.channels else 0
            steps.append((q, lowered[q], n, self.lowered[lowered[q]][q] if n else 0))
        return steps

    @cached_property
    def slopes(self) -> list[tuple[int, int, int, int]]:
        """(q, f, n, i): the derivative of feature f is n × feature i, in each channel q, then in ln a and a² − 1.

        That in a channel lacks a factor a.
        """
        slopes = []
        for f, (power, lowered) in enumerate(zip(self.powers, self.lowered, strict=True)):
            slopes += [(q, f, power[q], lowered[q]) for q in range(self.channels)]
            if self.onset:
                slopes += [(self.channels, f, self.degrees[f], f), (self.channels + 1, f, power[-1], lowered[-1])]
        return [slope for slope in slopes if slope[2]]

    @cached_property
    def placement(self) -> list[list[int]]:
        """What each block of the block matrix holds: 0 for zeros, 1 for the generator and 2 + q for coupling q."""
        terms = range(len(self.powers))
        return [[2 + low.index(j) if j in low else int(i == j) for j in terms] for i, low in enumerate(self.lowered)]

    def features(self, variables: Tensor) -> Tensor:
        """The factor of each term, (…, channels + controls) → (…, terms)."""
        x = variables.unbind(-1)
        found = [torch.ones_like(x[0])]
        for q, i, n, j in self.recurrence:
            found.append(x[q] * found[i] - n * found[j] if n else x[q] * found[i])
        return torch.stack(found, dim=-1)


def _powers(variables: int, degree: int) -> list[tuple[int, ...]]:
    return [tuple(map(c.count, range(variables))) for c in combinations_with_replacement(range(variables), degree)]


def choose_expansion(
    system: System, dt: float, drive_swing: Tensor | None = None, least_order: int = LEAST_ORDER, onset: bool = False
) -> Expansion:
    """Keep the terms that matter, judging by the size of (√Δt C)ⁿ on the states that the device passes through.

    Args:
        drive_swing: How far each control strays from its centre, (controls,).
        onset: Whether the measurement's strength changes with time.
    """
    channels = len(system.measurement)
    settled = system.initial @ torch.linalg.matrix_exp(system.lindbladian * (25 * dt)).T
    images = torch.cat([system.initial, settled]).expand(channels, -1, -1)
    sizes = [1.0]
    while len(sizes) <= LARGEST_ORDER:
        images = images @ system.measurement.mT * math.sqrt(dt / len(sizes))
        size = images.norm(dim=-1).max().item() / system.initial.norm(dim=-1).max().item()
        if len(sizes) > least_order and size <= RECORD_TOLERANCE * sizes[1]:
            break
        sizes.append(size)

    controls, turn = 0, 0.0
    if drive_swing is not None:
        controls, turn = len(drive_swing), float((torch.linalg.matrix_norm(system.control, 2) * drive_swing).sum() * dt)
    powers = [
        record + drive
        for n in range(len(sizes))
        for k in range(LARGEST_ORDER + 1)
        if k == 0 or max(sizes[n:]) * turn**k / math.factorial(k) > DRIVE_TOLERANCE
        for record in _powers(channels, n)
        for drive in _powers(controls, k)
    ]
    if onset:
        changed = [(*power, 1) for power in powers if sum(power) <= ONSET_ORDER and not any(power[channels:])]
        powers = sorted([(*power, 0) for power in powers] + changed, key=lambda power: sum(power[:channels]))
    if len(powers) * system.initial.shape[-1] > LARGEST_SERIES:
        raise QtmlError(
            f"The filter needs {len(powers)} matrices of side {system.initial.shape[-1]}, and their product may be "
            f"{LARGEST_SERIES} at the most. Use narrower bins, fewer channels or a smaller Hilbert space."
        )
    return Expansion(tuple(powers), channels, onset)


def exact_maps(expansion: Expansion, generator: Tensor, couplings: Tensor) -> Tensor:
    """The coefficients of exp(generator + Σ x_q couplings_q) in the variables x, (…, terms, D, D).

    They are the first block column of the exponential of one block matrix, with the generator on its diagonal and
    each coupling on the blocks that raise its variable's power. Only that column is computed, by Taylor's series.

    Args:
        generator: GΔt, (…, D, D).
        couplings: √Δt C_q for each channel, then Δt ∂G/∂ε for each other variable, (…, variables, D, D).
    """
    terms, side = len(expansion.powers), generator.shape[-1]
    placement = torch.tensor(expansion.placement, device=generator.device).flatten()
    blocks = torch.cat([torch.zeros_like(generator).unsqueeze(-3), generator.unsqueeze(-3), couplings], dim=-3)
    blocks = blocks.reshape(-1, *blocks.shape[-3:])
    norm = float(blocks.detach().abs().sum(-2).amax(-1).sum(-1).max())
    if not norm < 1e3:
        raise QtmlError("The model's rates are too fast for these bins (or not finite). Check the units: 1/µs and µs.")
    pieces = max(1, math.ceil(norm / 2))
    length = next(n for n in range(4, 40) if (norm / pieces) ** n / math.factorial(n) < 1e-13)
    columns = []
    for part in blocks.split(max(1, 2**24 // (terms * side) ** 2)):
        matrix = (
            part.index_select(1, placement)
            .unflatten(1, (terms, terms))
            .transpose(2, 3)
            .reshape(-1, terms * side, terms * side)
        )
        column = torch.eye(terms * side, side, dtype=matrix.dtype, device=matrix.device).expand(len(part), -1, -1)
        for _ in range(pieces):
            start = column
            for n in range(length, 0, -1):
                column = torch.baddbmm(start, matrix, column, alpha=1 / (n * pieces))
        columns.append(column)
    return torch.cat(columns).reshape(*generator.shape[:-2], terms, side, side)
