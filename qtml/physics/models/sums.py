"""`SumModel`: a device model written in YAML alone, as sums of named operators."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.physics.model import DeviceModel, Measurement, Operators, Parameter, Values, tensors_of
from qtml.physics.operators import operator
from qtml.physics.pauli import LETTERS, bloch_observables, joint_readouts, pauli_string, product_states

_NAME = r"[A-Za-z_]\w*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?j?"
_ROOT = rf"sqrt\(\s*(?P<root>{_NAME})\s*(?:/\s*(?P<under>{_NUMBER})\s*)?\)"
_FACTOR = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|{_ROOT}|(?P<name>{_NAME}))\s*")

# A term is a number, times parameters to the power 1 or ½, times a matrix.
Term = tuple[complex, list[tuple[str, float]], Tensor | None]


class SumModel(DeviceModel):
    """A model whose operators are sums such as `omega/2 * XI + zz/4 * ZZ`. The text is parsed, never evaluated.

    A term is a product of numbers (`0.5`, `1j`, `/2`), parameters, `sqrt(parameter)` or `sqrt(parameter/2)`, and
    operators. An operator is a name from `matrices`, or has one of I, X, Y, Z, M (down), P (up) for each qubit.

    Args:
        parameters: Each name's value, or the arguments of `qtml.Parameter`: {value, low, high, unit, free, scan}.
        hamiltonian: H in 1/µs.
        measured: For each monitored operator: {operator, efficiency}, and optionally `detection`.
        unmonitored: For each dissipator: {operator, rate}.
        controls: The terms of H that the shots' sampled drives multiply.
        qubits: How many. They get all product preparations (`+z-x`), joint readouts (`zx`) and Bloch vectors.
        matrices: Further operators by name, as lists of rows. Write complex entries as text: "1j".
        preparations: Kets or density matrices by label, for a system that is not made of qubits.
        readouts: For each axis, each outcome's operator as a sum.
        observables: What trajectories report, as sums.
        fixed: Parameters that a fit must leave as given.
        free: Parameters to fit although they say `free: false`. `spam`, `relaxation`, `detuning` and `gamma_phi` give
            each qubit that part.
    """

    def __init__(
        self,
        parameters: dict[str, Any],
        hamiltonian: str,
        measured: list[dict[str, str | float]],
        unmonitored: list[dict[str, str | float]] | None = None,
        controls: list[str] | None = None,
        qubits: int = 1,
        matrices: dict[str, list[Any]] | None = None,
        preparations: dict[str, list[Any]] | None = None,
        readouts: dict[str, dict[int, str]] | None = None,
        observables: dict[str, str] | None = None,
        fixed: Sequence[str] = (),
        free: Sequence[str] = (),
    ) -> None:
        if not 1 <= qubits <= 3:
            raise QtmlError(f"SumModel: `qubits` is {qubits}. It takes 1 to 3; the work grows 16-fold with each.")
        self._qubits, self._names = qubits, set(parameters)
        self._matrices = {name: _matrix(name, rows) for name, rows in (matrices or {}).items()}
        self._hamiltonian, self._controls = self._parse(hamiltonian), [self._parse(text) for text in controls or ()]
        self._measured = [
            (*self._pair(entry, "efficiency", "detection"), entry.get("detection", "auto")) for entry in measured
        ]
        self._unmonitored = [self._pair(entry, "rate") for entry in unmonitored or ()]
        self._states = {label: _matrix(label, rows) for label, rows in (preparations or {}).items()}
        self._readouts = {a: {int(k): self._parse(e) for k, e in each.items()} for a, each in (readouts or {}).items()}
        self._observables = {name: self._parse(text) for name, text in (observables or {}).items()}
        super().__init__({name: _parameter(name, given) for name, given in parameters.items()}, fixed, free)

    def operators(self, p: Values) -> Operators:
        return Operators(
            _evaluate(self._hamiltonian, p),
            [Measurement(_evaluate(c, p), _evaluate(eta, p).real, kind) for c, eta, kind in self._measured],  # type: ignore[arg-type]
            [(_evaluate(rate, p).real, _evaluate(c, p)) for c, rate in self._unmonitored],
            [_evaluate(control, p) for control in self._controls],
        )

    def preparations(self, p: Values) -> Mapping[str, Any]:
        return self._states or product_states(self._qubits)

    def readouts(self, p: Values) -> Mapping[str, Mapping[int, Any]]:
        own = {axis: {k: _evaluate(e, p) for k, e in each.items()} for axis, each in self._readouts.items()}
        return own or joint_readouts(self._qubits)

    def observables(self) -> Mapping[str, Any]:
        own = {name: _evaluate(terms, tensors_of(self)) for name, terms in self._observables.items()}
        return own or bloch_observables(self._qubits)

    def _pair(self, entry: Mapping[str, Any], number: str, *optional: str) -> tuple[list[Term], list[Term]]:
        if not {"operator", number} <= entry.keys() <= {"operator", number, *optional}:
            raise QtmlError(f"SumModel: {dict(entry)} must have the keys `operator` and `{number}`.")
        return self._parse(entry["operator"]), self._parse(entry[number], is_operator=False)

    def _parse(self, text: object, is_operator: bool = True) -> list[Term]:
        terms: list[Term] = []
        text, at = str(text).strip(), 0
        while at < len(text) or not terms:
            sign = text[at] if text[at : at + 1] in ("+", "-") else ""
            term, at = self._parse_term(text, at + len(sign), -1 if sign == "-" else 1)
            if (term[2] is not None) != is_operator:
                wanted = "needs an operator in every term" if is_operator else "must be a number, with no operator"
                raise QtmlError(f"SumModel: `{text}` {wanted}.")
            terms.append(term)
        if len({None if matrix is None else matrix.shape for _, _, matrix in terms}) > 1:
            raise QtmlError(f"SumModel: the operators in `{text}` differ in dimension. Use one Hilbert space.")
        return terms

    def _parse_term(self, text: str, at: int, number: complex) -> tuple[Term, int]:
        powers: list[tuple[str, float]] = []
        matrix, joint = None, "*"
        while joint in ("*", "/"):
            found = _FACTOR.match(text, at)
            divisor = found and (found["under"] or (found["number"] if joint == "/" else "1"))
            if found is None or divisor is None or complex(divisor) == 0 or (joint == "/" and found["root"]):
                break
            name = found["name"] or found["root"]
            if found["number"]:
                number *= complex(found["number"]) ** (1 if joint == "*" else -1)
            elif name in self._names:
                powers.append((name, 0.5 if found["root"] else 1))
                number /= complex(found["under"] or 1) ** 0.5
            else:
                factor = self._operator(name, text, bool(found["root"]))
                if matrix is not None and matrix.shape != factor.shape:
                    raise QtmlError(f"SumModel: the operators in `{text}` differ in dimension.")
                matrix = factor if matrix is None else matrix @ factor
            joint, at = text[found.end() : found.end() + 1], found.end() + 1
        if joint not in ("", "+", "-"):
            raise QtmlError(f"SumModel: cannot read `{text}` at character {at + 1}. Write terms like `omega/2 * X`.")
        return (number, powers, matrix), at - 1

    def _operator(self, name: str, text: str, under_root: bool) -> Tensor:
        if name in self._matrices and not under_root:
            return self._matrices[name]
        if len(name) == self._qubits and set(name) <= set(LETTERS) and not under_root:
            return pauli_string(name)
        raise QtmlError(
            f"SumModel: `{name}` in `{text}` is not in `parameters` or `matrices`, nor {self._qubits} of the letters "
            f"{''.join(LETTERS)}. Check its spelling, and `qubits`."
        )


def _evaluate(terms: list[Term], p: Values) -> Tensor:
    total: Any = 0
    for number, powers, matrix in terms:
        coefficient = math.prod(
            (p[name] ** power for name, power in powers), start=torch.tensor(number, dtype=torch.complex128)
        )
        total = total + (coefficient if matrix is None else coefficient * matrix)
    return total


def _matrix(name: str, rows: list[Any]) -> Tensor:
    try:
        return operator(np.array(rows, dtype=object).astype(complex))
    except (ValueError, TypeError) as error:
        raise QtmlError(f"SumModel: `{name}` is not an array of numbers. Give rows of equal length.") from error


def _parameter(name: str, given: Any) -> Parameter:
    try:
        fields: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"value": given}
        fields.update({key: float(fields[key]) for key in ("value", "low", "high") if key in fields})
        return Parameter(**fields)
    except (ValueError, TypeError) as error:
        raise QtmlError(
            f"SumModel: parameter `{name}` must be a number or {{value, low, high, unit, free, scan}}."
        ) from error
