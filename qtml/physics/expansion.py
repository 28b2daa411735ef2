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
from itertools import combinations_with_replacement, product
from operator import add

import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.physics.system import System

RECORD_TOLERANCE = 1.5e-3  # The first term left out, against the first-order one.
SEEN_TOLERANCE = 3e-3  # The same against 1, in a reduced space. It biases a fit only in second order.
DRIVE_TOLERANCE = 1e-5  # Tighter, since an error in the drive adds up coherently from bin to bin.
LEAST_ORDER = 3  # A lower one is converged for narrow bins, but is easily biased by noise that is not quite Gaussian.
LARGEST_ORDER = 12
STRONG = LARGEST_ORDER + 1  # In place of an order: a channel is expanded over nodes. See `strong.py`.
STRONG_LEVEL = 1.2  # In standard deviations of a bin's noise: the signal from which it is.
STRONG_SIDE = 16  # The largest D for which it is.
NODE_SPACING, NODE_REACH = 0.7, 4.0  # In the same unit. The nodes reach so far past the outermost levels.
WIDEST_LEVEL = 100.0
LEAST_VARIANCE, LEAST_EXPONENT = 0.2, -40.0  # Of a node's Gaussian.
ONSET_ORDER = 2  # Terms of higher degree in the record ignore that the dephasing changes during the onset.
LARGEST_SERIES = 2**25  # terms × D², of the matrices.
MOST_TERMS = 1024
FASTEST = 1e6  # The norm of the generator over one bin.
LARGEST_UNSQUARED = 2.0  # The norm up to which Taylor's series is summed for the whole bin.


@dataclass(frozen=True)
class Expansion:
    """The terms kept of the series.

    Attributes:
        powers: For each term, its power of each channel and then of each control. Terms with no channel come first.
        channels: How many of the variables are channels.
        onset: Whether the last variable is a² − 1.
        pointer: The channel that is expanded over `nodes` and has no powers, or −1. There is then one more set of the
            terms for each node.
    """

    powers: tuple[tuple[int, ...], ...]
    channels: int
    onset: bool = False
    pointer: int = -1
    nodes: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.powers) * (1 + len(self.nodes))

    @property
    def order(self) -> int:
        """The highest degree in the record."""
        return STRONG if self.nodes else max(self.degrees)

    def up_to(self, order: int) -> "Expansion":
        """Without the terms of a higher degree in the record."""
        powers = tuple(power for power in self.powers if sum(power[: self.channels]) <= order)
        return self if order >= self.order else Expansion(powers, self.channels, self.onset)

    @cached_property
    def degrees(self) -> list[int]:
        """Each term's degree in the record."""
        return [sum(power[: self.channels]) for power in self.powers]

    @cached_property
    def unobserved(self) -> int:
        """How many terms have no power of the record. Alone they make the master equation's step."""
        return sum(not any(power[: self.channels]) for power in self.powers)

    @cached_property
    def linear(self) -> list[int]:
        """For each channel, the term that is of first order in it alone. Its first row gives the mean signal."""
        return [self.powers.index(tuple(int(v == q) for v in range(len(self.powers[0])))) for q in range(self.channels)]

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

        That in a channel lacks a factor a. After the features, the kernels keep the nodes' own derivatives.
        """
        slopes, count = [], len(self.powers)
        for f, (power, lowered) in enumerate(zip(self.powers, self.lowered, strict=True)):
            slopes += [(q, f, power[q], lowered[q]) for q in range(self.channels)]
            if self.onset:
                slopes += [(self.channels, f, self.degrees[f], f), (self.channels + 1, f, power[-1], lowered[-1])]
        slopes = [(q, first + f, n, first + i) for first in range(0, len(self), count) for q, f, n, i in slopes if n]
        for kind, q in enumerate([self.pointer, self.channels][: 1 + self.onset], start=1):
            slopes += [(q, f, 1, f + kind * (len(self) - count)) for f in range(count, len(self))]
        return slopes

    @property
    def kernel_features(self) -> int:
        return len(self) + (1 + self.onset) * len(self.nodes) * len(self.powers)

    @cached_property
    def factorings(self) -> list[tuple[int, int, int]]:
        """(f, i, j) wherever the powers of term f are those of i and j together."""
        index = {power: f for f, power in enumerate(self.powers)}
        pairs = product(enumerate(self.powers), repeat=2)
        return [(index[sum_], i, j) for (i, a), (j, b) in pairs if (sum_ := tuple(map(add, a, b))) in index]

    def features(self, variables: Tensor, strength: Tensor | None = None) -> Tensor:
        """The factor of each term, (…, variables) → (…, terms), where the measurement has the amplitude `strength`."""
        x = variables.unbind(-1)
        found = [torch.ones_like(x[0])]
        for q, i, n, j in self.recurrence:
            found.append(x[q] * found[i] - n * found[j] if n else x[q] * found[i])
        terms = torch.stack(found, dim=-1)
        a = torch.ones_like(terms[..., :1]) if strength is None else strength.unsqueeze(-1)
        terms = terms if strength is None else terms * a ** terms.new_tensor(self.degrees)
        if not self.nodes:
            return terms
        variance = (1 - a.square() / 2).clamp(min=LEAST_VARIANCE)
        distance = x[self.pointer].unsqueeze(-1) - a * (NODE_SPACING * terms.new_tensor(self.nodes))
        bells = (-distance.square() / (2 * variance)).clamp(min=LEAST_EXPONENT).exp() / variance.sqrt()
        return torch.cat([terms, (bells.unsqueeze(-1) * terms.unsqueeze(-2)).flatten(-2)], dim=-1)


def _powers(variables: int, degree: int) -> list[tuple[int, ...]]:
    return [tuple(map(c.count, range(variables))) for c in combinations_with_replacement(range(variables), degree)]


def _hermite_sizes(system: System, dt: float, least_order: int, reduced: bool) -> list[float]:
    """The size of (√Δt C)ⁿ/√n! on the states that the device passes through, for each order that matters."""
    settled = system.initial @ torch.linalg.matrix_exp(system.lindbladian.contiguous() * (25 * dt)).T
    images = torch.cat([system.initial, settled]).expand(len(system.measurement), -1, -1)
    sizes = [1.0]
    while len(sizes) <= LARGEST_ORDER:
        images = images @ system.measurement.mT * math.sqrt(dt / len(sizes))
        size = images.norm(dim=-1).max().item() / system.initial.norm(dim=-1).max().item()
        if reduced:
            size = max(images[..., 0].abs().max().item(), (images @ system.effects.T).abs().max().item())
        if len(sizes) > least_order and size <= max(RECORD_TOLERANCE * sizes[1], SEEN_TOLERANCE * reduced):
            break
        sizes.append(size)
    return sizes


def _damped_sizes(system: System, dt: float, pointer: int) -> list[float]:
    """The same for the channels beside a strong one, which dephases the state within the bin."""
    sizes, step = torch.zeros(LARGEST_ORDER + 1, dtype=torch.float64), system.lindbladian.contiguous() * dt
    states = system.initial @ torch.linalg.matrix_exp(step).T
    alone = Expansion(tuple((n,) for n in range(LARGEST_ORDER + 1)), 1)
    norms = sizes.new_tensor([math.factorial(n) for n in range(LARGEST_ORDER + 1)]).sqrt()
    for coupling in (c for q, c in enumerate(system.measurement) if q != pointer):
        images = exact_maps(alone, step, coupling[None] * dt**0.5) @ states.T
        sizes = sizes.maximum(images.norm(dim=1).amax(1) * norms)
    return [
        1.0,
        *sizes[1 : 1 + max((n for n, size in enumerate(sizes) if size > RECORD_TOLERANCE), default=0)].tolist(),
    ]


def _nodes(system: System, dt: float, least_level: float) -> tuple[int, tuple[int, ...]]:
    """The channel whose levels lie furthest out, and its nodes; −1 and none, if they all lie within `least_level`."""
    levels = torch.linalg.eigvals(system.measurement).real * dt**0.5
    pointer = int(levels.abs().amax(1).argmax())
    low, high = levels[pointer].min().item(), levels[pointer].max().item()
    if not least_level <= max(-low, high) < WIDEST_LEVEL:
        return -1, ()
    first, last = math.floor((low - NODE_REACH) / NODE_SPACING), math.ceil((high + NODE_REACH) / NODE_SPACING)
    return pointer, tuple(range(first, last + 1))


def choose_expansion(
    system: System,
    dt: float,
    drive_swing: Tensor | None = None,
    least_order: int = LEAST_ORDER,
    onset: bool = False,
    reduced: bool = False,
    strong: bool = False,
) -> Expansion:
    """Keep the terms that matter.

    Args:
        drive_swing: How far each control strays from its centre, (controls,).
        onset: Whether the measurement's strength changes with time.
        reduced: Whether the space is. Its lengths mean nothing, so a term is judged by what the readouts see of it.
        strong: Whether a strong channel may be expanded over nodes.
    """
    channels, side = len(system.measurement), system.initial.shape[-1]
    sizes, pointer = _hermite_sizes(system, dt, least_order, reduced), -1
    nodes: tuple[int, ...] = ()
    if strong and not reduced and side <= STRONG_SIDE and len(sizes) > LARGEST_ORDER // 2:
        pointer, nodes = _nodes(system, dt, STRONG_LEVEL * (0.5 if least_order == STRONG else 1))
        sizes = _damped_sizes(system, dt, pointer) if nodes else sizes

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
        if not (nodes and record[pointer])
    ]
    if onset:  # A strong measurement dephases at once, even at a part of its strength.
        changed = [(*p, 1) for p in powers if sum(p) <= ONSET_ORDER and not any(p[channels:]) and not nodes]
        powers = sorted([(*power, 0) for power in powers] + changed, key=lambda power: sum(power[:channels]))
    expansion = Expansion(tuple(powers), channels, onset, pointer, nodes)
    if len(expansion) > (most := min(MOST_TERMS, LARGEST_SERIES // side**2)):
        raise QtmlError(
            f"The filter needs {len(expansion)} matrices of side {side}, and may have {most} at the most. "
            "Use narrower bins, fewer channels or a smaller Hilbert space."
        )
    return expansion


def exact_maps(expansion: Expansion, generator: Tensor, couplings: Tensor) -> Tensor:
    """The coefficients of exp(generator + Σ x_q couplings_q) in the variables x, (…, terms, D, D).

    Taylor's series for a small part of the bin, which is then squared. Both work on the coefficients alone.

    Args:
        generator: GΔt, (…, D, D).
        couplings: √Δt C_q for each channel, then Δt ∂G/∂ε for each other variable, (…, variables, D, D).
    """
    terms, side = len(expansion.powers), generator.shape[-1]
    blocks = torch.cat([generator.unsqueeze(-3), couplings], dim=-3).reshape(-1, 1 + couplings.shape[-3], side, side)
    norm = float(blocks.detach().abs().sum(-2).amax(-1).sum(-1).max())
    if not norm < FASTEST:
        raise QtmlError("The model's rates are too fast for these bins (or not finite). Check the units: 1/µs and µs.")
    squarings = math.ceil(math.log2(max(norm / LARGEST_UNSQUARED, 1)))
    length, parts = taylor_length(norm / 2**squarings, side), []
    for part in (blocks / 2**squarings).split(max(1, 2**22 // (terms * side**2))):
        maps = _taylor(expansion, part, length)
        for _ in range(squarings):
            whole, first, second = torch.tensor(expansion.factorings, device=maps.device).T
            maps = torch.zeros_like(maps).index_add_(1, whole, maps[:, first] @ maps[:, second])
        parts.append(maps)
    return torch.cat(parts).reshape(*generator.shape[:-2], terms, side, side)


def taylor_length(norm: float, side: int) -> int:
    """The highest power that matters."""
    precision = 1e-13 if side <= STRONG_SIDE else 1e-8  # A strong measurement has weights of 1e-7 that matter.
    return next(n for n in range(4, 40) if norm**n / math.factorial(n) < precision)


def _taylor(expansion: Expansion, blocks: Tensor, length: int) -> Tensor:
    """By Horner's rule: each term is itself times the generator, plus each lower term times its coupling."""
    (points, _, side, _), terms = blocks.shape, len(expansion.powers)
    sources = [[f, *lowered] for f, lowered in enumerate(expansion.lowered)] + [[-1] * blocks.shape[1]]
    index = torch.tensor(sources, device=blocks.device).flatten() % (terms + 1)  # One more term stays zero.
    identity = torch.eye(side, (terms + 1) * side, dtype=blocks.dtype, device=blocks.device)
    series = start = identity.view(-1, side).expand(points, -1, -1)  # Row i of each term, then row i + 1.
    for n in range(length, 0, -1):
        factors = series.unflatten(1, (side, terms + 1)).index_select(2, index).view(points, side * (terms + 1), -1)
        series = torch.baddbmm(start, factors, blocks.flatten(1, 2), alpha=1 / n)
    return series.unflatten(1, (side, terms + 1))[:, :, :terms].transpose(1, 2)
