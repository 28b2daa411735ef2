"""The mistakes that a hand-written device model can hold."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from qtml.physics.operators import operator

LARGEST_DIMENSION = 32  # Choosing the few numbers that a filter carries takes work that grows as d⁶.
TOLERANCE = 1e-6


def find_mistake(
    terms: Any, states: Mapping[str, Tensor], readouts: Mapping[str, Mapping[int, Any]], observables: Mapping[str, Any]
) -> str | None:
    """The first mistake in a model's operators, with its remedy, or None."""
    if not hasattr(terms, "hamiltonian"):
        return f"`operators` returned a {type(terms).__name__}. Return `qtml.Operators(H, [(L, eta)])`."
    for kind, entries, form in (
        ("measured", terms.measured, "(L, eta)"),
        ("unmonitored", terms.unmonitored, "(rate, c)"),
    ):
        if not isinstance(entries, list | tuple) or not all(
            isinstance(e, list | tuple) and len(e) > 1 for e in entries
        ):
            return f"`{kind}` must be a list of pairs {form}."
    return next(_mistakes(terms, states, readouts, observables), None)


def _mistakes(
    terms: Any, states: Mapping[str, Tensor], readouts: Mapping[str, Mapping[int, Any]], observables: Mapping[str, Any]
) -> Iterator[str]:
    positive = {f"preparation `{label}`": state for label, state in states.items()}
    positive |= {f"outcome {k} of readout `{a}`": e for a, effects in readouts.items() for k, e in effects.items()}
    hermitian = {"the Hamiltonian": terms.hamiltonian} | {f"control {i}": c for i, c in enumerate(terms.controls)}
    general = {f"measured operator {i}": m[0] for i, m in enumerate(terms.measured)}
    general |= {f"unmonitored operator {i}": c for i, (_, c) in enumerate(terms.unmonitored)}
    reported = {f"observable `{name}`": matrix for name, matrix in observables.items()}
    matrices = {name: operator(matrix) for name, matrix in (hermitian | general | positive | reported).items()}

    d = max(matrices["the Hamiltonian"].shape, default=0)
    if not 2 <= d <= LARGEST_DIMENSION:
        yield f"the Hilbert dimension is {d}, and qtml takes 2 to {LARGEST_DIMENSION}. Truncate or displace the system."
    for name, matrix in matrices.items():
        if matrix.shape != (d, d):
            default = name not in hermitian | general and matrix.shape == (2, 2)
            advice = "Beyond a qubit, define `preparations`, `readouts` and `observables`." if default else ""
            yield f"{name} has shape {tuple(matrix.shape)}, not {(d, d)}. {advice or 'Use one Hilbert space for all.'}"
        if not matrix.isfinite().all():
            yield f"{name} is not finite. Is there a square root of a negative rate?"
        if name not in general and (matrix - matrix.mH).abs().max() > TOLERANCE * max(1, matrix.abs().max().item()):
            yield f"{name} is not Hermitian. Add the Hermitian conjugate of each of its terms."
        if name in positive and torch.linalg.eigvalsh(matrix).min() < -TOLERANCE:
            yield f"{name} has a negative eigenvalue. It must be a positive operator."

    if not terms.measured:
        yield "nothing is measured. Give at least one pair (L, eta)."
    for i, (_, eta, *detection) in enumerate(terms.measured):
        if not 0 <= float(eta) <= 1:
            yield f"measured operator {i} has the efficiency {float(eta):g}. It must be from 0 to 1."
        if detection and detection[0] not in ("auto", "homodyne", "heterodyne"):
            yield f"measured operator {i} has the detection {detection[0]!r}. Use homodyne, heterodyne or auto."
    for i, (rate, _) in enumerate(terms.unmonitored):
        if not float(rate) >= 0:
            yield f"unmonitored operator {i} has the negative rate {float(rate):g}. Give its parameter `low=0`."
    for label, state in states.items():
        if abs(state.trace().real - 1) > TOLERANCE:
            yield f"preparation `{label}` has the trace {state.trace().real:g}. Normalize it."
    for axis, effects in readouts.items():
        if not all(isinstance(outcome, int) and 0 < abs(outcome) < 128 for outcome in effects):
            yield f"the outcomes of readout `{axis}` must be integers from −127 to 127, other than 0."
        if (torch.stack([operator(e) for e in effects.values()]).sum(0) - torch.eye(d)).abs().max() > TOLERANCE:
            yield f"the operators of readout `{axis}` do not add up to the identity. Give one for every outcome."
