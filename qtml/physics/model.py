"""`DeviceModel`: named parameters, and the operators that they stand for."""

import copy
import difflib
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.labels import AXES, CARDINAL_STATES, PREPARATIONS
from qtml.physics.operators import PAULIS, bloch_operator, density_matrix, operator
from qtml.physics.parts import PARTS, prepared, qubits_in, read_out, with_dynamics
from qtml.physics.validation import find_mistake
from qtml.recipe import Rebuildable, describe
from qtml.tables import html_table

RATE = "1/µs"
_FIXED = "_qtml_fixed"  # Where a model keeps the names that `fixed` gave.
_BORROWED = "_qtml_borrowed"  # And the parameters of the parts that it got by naming them.

Values = Mapping[str, Tensor]
Model = TypeVar("Model", bound="DeviceModel")


@dataclass(frozen=True)
class Parameter:
    """One number of a device model.

    Args:
        value: The device's value, or the start of a fit.
        low: The least value that is physical.
        high: The greatest.
        unit: Shown beside the value. Rates in `1/µs` are angular, and are also shown as rate/2π in MHz.
        free: Whether a fit changes it. One that is held at 0 is optional: `extend` frees it if the data ask for it.
        scan: How to search for a start. A `frequency` has local optima, so it is scanned in both signs up to π/Δt;
            a `rate` is scanned over decades.
    """

    value: float
    low: float = -math.inf
    high: float = math.inf
    unit: str = RATE
    free: bool = True
    scan: Literal["frequency", "rate"] | None = None

    def __post_init__(self) -> None:
        for name in ("value", "low", "high"):
            if not isinstance(number := getattr(self, name), int | float):  # Such as a scalar of NumPy, JAX or torch.
                try:
                    object.__setattr__(self, name, float(number))
                except (TypeError, ValueError, RuntimeError):
                    raise QtmlError(f"A parameter's {name} must be one real number, not {number!r:.60}.") from None


class Measurement(NamedTuple):
    """A monitored operator L, its efficiency η, and its detection.

    `heterodyne` takes two channels of the record (I, Q) and `homodyne` one; `auto` goes by the number of channels.
    """

    operator: Any
    efficiency: Any
    detection: Literal["auto", "homodyne", "heterodyne"] = "auto"


class Operators(NamedTuple):
    """The terms of dρ = −i[H + Σ (εₖ(t) − 1) Hₖ, ρ] dt + Σ D[L]ρ dt + Σ γ D[c]ρ dt + the backaction of each L.

    Args:
        hamiltonian: H, in 1/µs.
        measured: A `Measurement`, or a pair (L, η), for each monitored operator, in the order of the channels.
        unmonitored: Pairs (γ, c).
        controls: The terms Hₖ of H that the shots' sampled drives εₖ multiply. Shots with no drive have εₖ = 1.
    """

    hamiltonian: Any
    measured: Sequence[Any]
    unmonitored: Sequence[tuple[Any, Any]] = ()
    controls: Sequence[Any] = ()


class DeviceModel(Rebuildable):
    """Base of all device models. A subclass passes its parameters to this constructor and defines `operators`.

    A qubit gets the six cardinal preparations, three readout axes and the Bloch vector by default. Any other system
    also defines `preparations`, `readouts` and `observables`. Every subclass takes `fixed` and `free`, whether or not
    its own constructor lists them.

    Args:
        parameters: Each parameter by name.
        fixed: Names of parameters, or of `groups` of them, that a fit must leave as given.
        free: Names of parameters or groups, held by default, that a fit should learn. `spam`, `relaxation`,
            `detuning` and `gamma_phi` need not be among them: each qubit of the model then gets that part.
    """

    groups: ClassVar[dict[str, tuple[str, ...]]] = {}
    # A parameter that only turns the IQ plane, and so is held while the detector's angle is being learned.
    iq_phase: ClassVar[str | None] = None

    def __init__(
        self, parameters: Mapping[str, Parameter], fixed: Sequence[str] = (), free: Sequence[str] = ()
    ) -> None:
        self.parameters = dict(parameters)
        vars(self).update({_BORROWED: (), _FIXED: frozenset()})
        self._choose(fixed, free)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _taking_fixed_and_free(cls.__init__, DeviceModel._choose)  # type: ignore[method-assign]

    def operators(self, p: Values) -> Operators:
        """The model's operators at the parameter values `p`, which are float64 torch scalars."""
        raise QtmlError(f"{type(self).__name__} must define `operators(self, p)`.")

    def preparations(self, p: Values) -> Mapping[str, Any]:
        """The ket or density matrix that each preparation label stands for."""
        return dict(zip(PREPARATIONS, bloch_operator(torch.tensor(CARDINAL_STATES)), strict=True))

    def readouts(self, p: Values) -> Mapping[str, Mapping[int, Any]]:
        """For each readout axis, the operator E of each outcome, whose probability is Tr(ρE)."""
        return {a: {1: bloch_operator(n), -1: bloch_operator(-n)} for a, n in zip(AXES, torch.eye(3), strict=True)}

    def observables(self) -> Mapping[str, Any]:
        """The operators whose expectations make up a trajectory."""
        return dict(zip(AXES, PAULIS, strict=True))

    def derived(self, p: Values) -> Mapping[str, tuple[Any, str]]:
        """Further quantities to report with error bars, each as (value, unit)."""
        return {}

    def checks(self, states: Tensor) -> Mapping[str, tuple[bool, str, str]]:
        """Its own checks after a fit, as (passed, finding, advice), given states that it reaches, (n, d, d)."""
        return {}

    @property
    def values(self) -> dict[str, float]:
        """Each parameter's value."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @property
    def free(self) -> list[str]:
        """The names of the parameters that a fit learns."""
        return [name for name, parameter in self.parameters.items() if parameter.free]

    def with_values(self, **values: float) -> Self:
        """A copy with these parameter values."""
        self._expand(list(values))
        model = copy.copy(self)
        model.parameters = {n: replace(p, value=float(values.get(n, p.value))) for n, p in self.parameters.items()}
        DeviceModel._check_values(model)
        return model

    def to_qutip(self) -> dict[str, Any]:
        """`H`, `c_ops` and `sc_ops` as `Qobj`, so that `qutip.smesolve(rho0=…, tlist=…, **model.to_qutip())` runs."""
        import qutip

        def qobj(matrix: Any) -> Any:
            return qutip.Qobj(operator(matrix).resolve_conj().numpy())

        terms = terms_of(self, tensors_of(self))
        measured = [(qobj(m[0]), float(m[1])) for m in terms.measured]
        lost = [(1 - eta, c) for c, eta in measured] + [(float(rate), qobj(c)) for rate, c in terms.unmonitored]
        return {
            "H": qobj(terms.hamiltonian),
            "c_ops": [math.sqrt(rate) * c for rate, c in lost if rate > 0],
            "sc_ops": [math.sqrt(eta) * c for c, eta in measured],
        }

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(f'{name}={p.value:.6g}' for name, p in shown_parameters(self).items())})"
        )

    def _repr_html_(self) -> str:
        rows = [
            (name, f"{p.value:.6g}", p.unit, "free" if p.free else "fixed")
            for name, p in shown_parameters(self).items()
        ]
        return html_table([type(self).__name__, "value", "unit", ""], rows)

    def _choose(self, fixed: Sequence[str], free: Sequence[str]) -> None:
        """Hold and free what is named, and check the model as it then is."""
        fixed, free = ([names] if isinstance(names, str) else names for names in (fixed, free))
        borrow_parts(self, [*fixed, *free])
        for names, is_free in ((free, True), (fixed, False)):
            for name in self._expand(names):
                self.parameters[name] = replace(self.parameters[name], free=is_free)
        vars(self)[_FIXED] = fixed_names(self).difference(self._expand(free)).union(self._expand(fixed))
        self._check_values()
        self._check_operators()

    def _expand(self, names: Sequence[str]) -> list[str]:
        names = [names] if isinstance(names, str) else names
        known = [*self.parameters, *self.groups]
        for name in names:
            if name not in known:
                close = difflib.get_close_matches(name, known, 1)
                advice = f"Did you mean `{close[0]}`?" if close else f"It has: {', '.join(known)}."
                raise QtmlError(f"{type(self).__name__} has no parameter `{name}`. {advice}")
        return [member for name in names for member in self.groups.get(name, (name,))]

    def _check_values(self) -> None:
        for name, p in self.parameters.items():
            if not (math.isfinite(p.value) and p.low <= p.value <= p.high):
                raise QtmlError(
                    f"{type(self).__name__}: `{name}` is {p.value:g}, which is not physical. "
                    f"Give a finite value from {p.low:g} to {p.high:g}."
                )

    def _check_operators(self) -> None:
        """Catch the mistakes of a hand-written model now, and not as a strange fit later."""
        values = vector_of(self)
        highs = torch.tensor([p.high for p in self.parameters.values()], dtype=torch.float64)
        nudged = torch.minimum(values + 0.01, (values + highs) / 2)  # Brings out the terms that start at zero.
        for vector in (values, nudged):
            p = tensors_of(self, vector)
            states = {label: density_matrix(state) for label, state in self.preparations(p).items()}
            terms, readouts, observables = self.operators(p), self.readouts(p), self.observables()
            try:
                mistake = find_mistake(terms, states, readouts, observables)
            except (TypeError, ValueError) as error:  # Such as a `QobjEvo`, a function, or QuTiP's [H₀, [H₁, f]].
                raise QtmlError(
                    f"{type(self).__name__}: an operator is not a constant matrix. If it depends on time, put its "
                    "constant part among the `controls`, and give its coefficient (a function of time in µs, or the "
                    "whole `QobjEvo`) as `drive` to `load_shots`, or among a `Protocol`'s `drives`."
                ) from error
            if mistake:
                raise QtmlError(f"{type(self).__name__}: {mistake}")


def _taking_fixed_and_free(constructor: Callable[..., None], choose: Callable[..., None]) -> Callable[..., None]:
    """A subclass's constructor, with those of the two arguments that it lacks. Its signature is a config's schema."""
    signature = inspect.signature(constructor)
    lacking = [name for name in ("fixed", "free") if name not in signature.parameters]
    if not lacking or any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        return constructor

    @functools.wraps(constructor)
    def construct(self: DeviceModel, *args: Any, **kwargs: Any) -> None:
        given = {name: kwargs.pop(name, ()) for name in lacking}
        constructor(self, *args, **kwargs)
        if any(given.values()):
            choose(self, given.get("fixed", ()), given.get("free", ()))

    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [inspect.Parameter(name, keyword, default=(), annotation=Sequence[str]) for name in lacking]
    vars(construct)["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), *added])
    return construct


def borrow_parts(model: DeviceModel, names: Sequence[str]) -> None:
    """Give the model the parts that are named, as a whole or by one of their parameters, and that it lacks."""
    missing = set(names) - {*model.parameters, *model.groups}
    qubits, groups = qubits_in(model.observables()) if missing else [], dict(model.groups)
    borrowed: dict[str, Parameter] = {}
    for part, members in PARTS.items():
        whole = {name + q.suffix: Parameter(0.0, free=False, **members[name]) for q in qubits for name in members}
        if missing & {part, *members} and not qubits:
            raise QtmlError(
                f"{type(model).__name__} cannot be given `{part}`, since none of its observables are named as a "
                "qubit's. Name them x, y and z, or x1, y1, z1, x2 and so on."
            )
        if missing & {part, *members, *whole}:
            borrowed |= {name: p for name, p in whole.items() if name not in model.parameters}
            groups |= {name: tuple(name + q.suffix for q in qubits) for name in members if len(qubits) > 1}
            groups |= {part: tuple(whole)} if part not in whole else {}
    if borrowed:
        model.parameters = model.parameters | borrowed
        vars(model).update({_BORROWED: (*borrowed_names(model), *borrowed), "groups": groups})


def borrowed_names(model: DeviceModel) -> tuple[str, ...]:
    """The parameters of the parts that the model's own operators know nothing of."""
    return vars(model)[_BORROWED]


def without_borrowed(model: Model, names: Sequence[str]) -> Model:
    """A copy that lacks some of those."""
    fewer = copy.copy(model)
    fewer.parameters = {name: p for name, p in model.parameters.items() if name not in names}
    groups = {group: tuple(n for n in members if n not in names) for group, members in model.groups.items()}
    kept = tuple(name for name in borrowed_names(model) if name not in names)
    vars(fewer).update({_BORROWED: kept, "groups": {group: members for group, members in groups.items() if members}})
    return fewer


def part_parameters(**values: float) -> dict[str, Parameter]:
    """Parameters of the standard parts, held at these values."""
    arguments = {name: each for members in PARTS.values() for name, each in members.items()}
    return {name: Parameter(value, free=False, **arguments[name]) for name, value in values.items()}


def _borrowed(model: DeviceModel, p: Values) -> dict[str, Tensor]:
    return {name: p[name] for name in borrowed_names(model)}


def terms_of(model: DeviceModel, p: Values) -> Operators:
    """The model's operators, with the parts that it got by name."""
    terms, parts = model.operators(p), _borrowed(model, p)
    return with_dynamics(terms, qubits_in(model.observables()), parts) if parts else terms


def ends_of(model: DeviceModel, p: Values) -> tuple[Tensor, Tensor]:
    """The same for its preparations' states and its readouts' effects, each stacked, (rows, d, d)."""
    states, readouts = model.preparations(p), model.readouts(p)
    if parts := _borrowed(model, p):
        qubits = qubits_in(model.observables())
        states, readouts = prepared(states, qubits, parts), read_out(readouts, qubits, parts)
    effects = [operator(effect) for outcomes in readouts.values() for effect in outcomes.values()]
    return torch.stack([density_matrix(state) for state in states.values()]), torch.stack(effects)


def vector_of(model: DeviceModel) -> Tensor:
    """All the parameters' values, in order."""
    return torch.tensor(list(model.values.values()), dtype=torch.float64)


def tensors_of(model: DeviceModel, vector: Tensor | None = None) -> dict[str, Tensor]:
    """What a model's methods take as `p`: its own values, or those of `vector`."""
    return dict(zip(model.parameters, (vector_of(model) if vector is None else vector).unbind(), strict=True))


def with_free(model: Model, names: Sequence[str], free: bool = True) -> Model:
    """A copy in which these parameters are free, or held."""
    changed = copy.copy(model)
    changed.parameters = {n: replace(p, free=free) if n in names else p for n, p in model.parameters.items()}
    return changed


def fixed_names(model: DeviceModel) -> frozenset[str]:
    """The parameters that `fixed` named."""
    return vars(model)[_FIXED]


def is_optional(model: DeviceModel, name: str) -> bool:
    """Whether a parameter is merely switched off: held at 0, though nobody asked for that by name."""
    parameter = model.parameters[name]
    return not parameter.free and parameter.value == 0 and name not in fixed_names(model)


def time_exponent(unit: str) -> float:
    """The power of a rate that has this unit."""
    return {RATE: 1.0, "1/√µs": 0.5, "µs": -1.0}.get(unit, 0.0)


def typical_size(parameter: Parameter, rate: float) -> float:
    """The scale on which a parameter is sought, where `rate` is that of a typical rate."""
    return max(abs(parameter.value), min(parameter.high - parameter.low, rate ** time_exponent(parameter.unit)))


def structure_of(model: DeviceModel) -> dict[str, Any]:
    """What, beside its class, two models must share for one to be nested in the other."""
    described = describe(model)["arguments"]
    return {k: v for k, v in described.items() if k not in (*model.parameters, "parameters", "fixed", "free")}


def shown_parameters(model: DeviceModel) -> dict[str, Parameter]:
    """The parameters worth showing: all but the optional terms that are switched off."""
    return {name: p for name, p in model.parameters.items() if p.free or p.value != 0}
