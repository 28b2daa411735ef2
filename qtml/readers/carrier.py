"""`demodulate`: from samples on a carrier to the quadratures I and Q."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.ledger import Ledger
from qtml.readers.mapping import ShotMapping, option
from qtml.shots.shots import Shots, packed_start, ragged_rows

# The share of a tone that survives a bin's sum: up to the first it has cancelled; above the second I and Q are mixed.
_CANCELLED, _MIXED = 0.05, 0.5
_LONGEST_BIN = 100_000


def demodulated(shots: Shots, mapping: ShotMapping, ledger: Ledger) -> tuple[Shots, ShotMapping]:
    """Samples that add up to each bin's I and Q, and the mapping with the `rebin` that adds them up."""
    assert mapping.demodulate is not None
    turns = _turns_a_sample(mapping.demodulate, shots.dt)
    if shots.channels > 2:
        raise QtmlError(
            f"`demodulate` takes one ADC or one IQ pair, but the records have {shots.channels} channels. "
            f"Choose some with {option('record')}."
        )
    if shots.provenance.get("mapping", {}).get("demodulate") == mapping.demodulate:
        raise QtmlError(f"it was already demodulated at {mapping.demodulate:g} MHz. Leave `demodulate` out.")
    position = ragged_rows(np.zeros_like(shots.length), shots.length)
    samples = shots.packed_samples()
    with np.errstate(invalid="ignore", over="ignore"):  # Skipped samples may hold anything.
        if shots.channels == 2:
            carrier = np.exp(-2j * np.pi * turns * np.arange(shots.longest))
            mixed = (samples[:, 0] + 1j * samples[:, 1]) * carrier[position]
            terms = np.stack([mixed.real, mixed.imag], axis=1)
        else:
            mapping = _with_bins(mapping, turns, ledger)
            terms = samples * _projection(turns, shots.longest, mapping)[position]
        samples = terms.astype(np.float32)
    return replace(shots, samples=samples, start=packed_start(shots.length), calibrated=False, truth=None), mapping


def _turns_a_sample(megahertz: float, dt: float) -> float:
    """How far the carrier turns between samples, from −½ to ½. Whole turns cannot be seen."""
    turns = megahertz * dt - round(megahertz * dt)
    if min(abs(turns), 0.5 - abs(turns)) < 1e-7:
        raise QtmlError(
            f"`demodulate` is {megahertz:g} MHz, a multiple of the Nyquist frequency of {0.5 / dt:g} MHz, at which "
            "samples cannot tell I from Q. Check that it is in MHz, and check `dt`. With no carrier, leave it out."
        )
    return turns


def _surviving(turns: float, samples: NDArray[np.int64] | int) -> NDArray[np.float64]:
    """|Σₖ exp(2πi k turns)| / n: the share of a tone that is left in the mean of n samples."""
    return np.abs(np.sin(np.pi * samples * turns) / (samples * np.sin(np.pi * turns)))


def _with_bins(mapping: ShotMapping, turns: float, ledger: Ledger) -> ShotMapping:
    """One ADC needs bins. After mixing, its constant offset lies at f, and the signal's image at 2f."""
    sizes = np.arange(1, _LONGEST_BIN)
    clean = np.maximum(_surviving(turns, sizes), _surviving(2 * turns, sizes)) <= _CANCELLED
    if not clean.any():
        raise QtmlError(
            f"`demodulate` is {mapping.demodulate:g} MHz, too near zero or a multiple of the Nyquist frequency for "
            "one ADC to tell I from Q. Check that it is in MHz, and check `dt`."
        )
    best = int(sizes[clean.argmax()])
    if mapping.rebin == 1:
        rest = "Shots that it does not divide are dropped" if mapping.remainder == "drop" else "Remainders are trimmed"
        ledger.note(f"Demodulated one ADC in bins of {best} samples; `rebin` sets another number. {rest}.")
        return replace(mapping, rebin=best, remainder=mapping.remainder or "trim")
    offset, image = _surviving(turns, mapping.rebin), _surviving(2 * turns, mapping.rebin)
    if image > _MIXED:
        raise QtmlError(
            f"`rebin` {mapping.rebin} is too short to separate I from Q at {mapping.demodulate:g} MHz. "
            f"Set {option('rebin', best)}, or leave it out."
        )
    if max(offset, image) > _CANCELLED:
        ledger.note(
            f"Bins of {mapping.rebin} samples keep {image:.0%} of the carrier's image and {offset:.0%} of the ADC's "
            f"offset, which can bias a fit. Both cancel with `rebin` {best}."
        )
    return mapping


def _projection(turns: float, longest: int, mapping: ShotMapping) -> NDArray[np.float64]:
    """Each sample's weight in I and Q, (longest, 2).

    In a bin, the weights are A (AᵀA)^(−½) with A = (cos, −sin). Their columns are orthonormal, so that white noise
    stays white and isotropic.
    """
    skipped = min(mapping.skip, longest)
    bins = (longest - skipped) // mapping.rebin
    phase = 2 * np.pi * turns * (skipped + np.arange(bins * mapping.rebin)).reshape(bins, mapping.rebin)
    left, _, right = np.linalg.svd(np.stack([np.cos(phase), -np.sin(phase)], axis=2), full_matrices=False)
    weights = np.zeros((longest, 2))
    weights[skipped : skipped + phase.size] = (left @ right).reshape(-1, 2)  # A = U S Vᵀ gives A (AᵀA)^(−½) = U Vᵀ.
    return weights
