"""`ShotMapping`: what a lab's file does not say about itself."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import yaml

from qtml.errors import QtmlError
from qtml.readers.encoding import read_settings
from qtml.readers.time_dependence import FORMS, TimeDependence
from qtml.tables import printable

PER_SHOT_KEYS = ("preparation", "axis", "outcome", "length", "herald", "drive", "drive_index", "condition")


@dataclass(frozen=True)
class ShotMapping:
    """How to read a lab's arrays as shots. The plain layout and QNL files need none of it.

    An array's name may be a path, and may end in indices: `Data/Data[:, 0, 0]`. In Python, `drive` may also be a
    function of the time in µs, a `qutip.QobjEvo` or a list [H0, [H1, f]]; or a list of these, in place of rows.

    Args:
        record: The array of records, or one array for each channel, such as [I, Q].
        order: The record's axes, from shots, bins and channels, as in [bins, channels, shots]; shots may repeat.
        interleaved: I and Q alternate along the time axis.
        dt: The bin width, the array that holds it, or the time axis.
        time_unit: The unit of dt, if it is not µs: s, ms, us or ns.
        length: The array of each shot's bins in use (or duration, if it has a unit of time), or one number for all.
        align: Whether the bins in use come first (left) or last (right) in a padded record.
        skip: Leading samples to leave out of every shot.
        rebin: Add up this many samples into one bin, after skipping.
        remainder: When rebin does not divide a shot that has a readout: trim its last samples, or drop the shot.
        drive: The array of sampled drives, in which 1 is the nominal drive; or none, to ignore an array of that name.
        drive_index: The array of each shot's row of drive, counted from 0, if drive is a table of waveforms.
        preparation: The array of preparations, one label for all shots, or a label for each; or steady.
        axis: The array of readout axes, one label for all shots, or a label for each.
        outcome: The array of readout results.
        preparation_labels: Your spellings of preparations, such as {0: +z, 1: -z}.
        axis_labels: Your spellings of readout axes, such as {0: x, 1: -x}. A minus sign inverts the outcome.
        outcome_labels: Your spellings of outcomes, such as {1: ground, 2: excited, 3: leakage}.
        ground_label: The outcome that means the ground state: 0, 1 or -1.
        threshold: Splits an analogue readout. Two values, [low, high], drop the shots between them.
        ground_side: The side of the threshold on which the ground state lies: below or above.
        herald: The array of a check made before each shot.
        herald_range: Keep the shots whose herald lies in [low, high], ends included.
        leakage: For shots that end outside the qubit's two levels: drop them, or keep them as outcome 2.
        nonfinite: For shots with missing samples: keep them with those bins not observed, drop them, or error.
        custom_labels: Take preparations, axes and non-zero integer outcomes as they are, for larger systems.
        flip_groups: Groups of a QNL file whose I changes sign, as patterns such as prep_g/meas_X/t_*.
        decimal: The decimal mark in a text table, where the numbers leave it open: point or comma.
        demodulate: The frequency in MHz of a carrier to remove, from one ADC or (with its sign) from an IQ pair.
        condition: The array of a sweep's settings; a value for each file; file, for the files' names; or none.
        encoding: The code page of text that is not Unicode, such as cp1251, shift_jis or gbk.
    """

    record: str | list[str] | None = None
    order: str | list[str] | None = None
    interleaved: bool = False
    dt: float | str | None = None
    time_unit: Literal["s", "ms", "us", "µs", "ns"] | None = None
    length: int | str | list[int] | None = None
    align: Literal["left", "right"] = "left"
    skip: int = 0
    rebin: int = 1
    remainder: Literal["trim", "drop"] | None = None
    drive: str | list[float] | None = None
    drive_index: str | list[int] | None = None
    preparation: str | list[str] | None = None
    axis: str | list[str] | None = None
    outcome: str | list[float] | None = None
    preparation_labels: dict[Any, str] | None = None
    axis_labels: dict[Any, str] | None = None
    outcome_labels: dict[Any, int | str] | None = None
    ground_label: int | None = None
    threshold: float | list[float] | None = None
    ground_side: Literal["below", "above"] | None = None
    herald: str | list[float] | None = None
    herald_range: list[float] | None = None
    leakage: Literal["drop", "keep"] = "drop"
    nonfinite: Literal["keep", "error", "drop"] = "keep"
    custom_labels: bool = False
    flip_groups: str | list[str] | None = None
    decimal: Literal["point", "comma"] | None = None
    demodulate: float | None = None
    condition: float | str | list[float | str] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for key, kind in _TYPES.items():
            value = getattr(self, key)
            if key == "drive" and (functions := TimeDependence.of(value)):
                object.__setattr__(self, key, functions)
                continue
            try:
                if key in PER_SHOT_KEYS and np.ndim(value) > 0:
                    continue  # Values for each shot are checked with the shots.
                object.__setattr__(self, key, _convert(value, kind))
            except (TypeError, ValueError):
                advice = f" {FORMS}" if key == "drive" else ""
                raise QtmlError(f"{option(key)} must be {_describe(kind)}, not {value!r:.60}.{advice}") from None
        for key, least in (("skip", 0), ("rebin", 1)):
            if not least <= getattr(self, key) < 2**31:
                raise QtmlError(f"{option(key)} must be from {least} to 2³¹, not {getattr(self, key)}.")
        if self.demodulate is not None and not 0 < abs(self.demodulate) < np.inf:
            raise QtmlError(f"{option('demodulate')} must be a frequency in MHz other than 0, not {self.demodulate}.")
        for key in ("threshold", "herald_range"):
            band = getattr(self, key)
            band = [band, band] if isinstance(band, float) else band
            if band is not None and not (len(band) == 2 and band[0] <= band[1]):
                raise QtmlError(f"{option(key)} must be [low, high] with low ≤ high, not {getattr(self, key)}.")
        for one, other in (("threshold", "ground_side"), ("herald", "herald_range")):
            if (getattr(self, one) is None) != (getattr(self, other) is None):
                raise QtmlError(f"{option(one)} and {option(other)} go together. Give both.")
        rules = [key for key in ("threshold", "ground_label", "outcome_labels") if getattr(self, key) is not None]
        if len(rules) > 1:
            raise QtmlError(f"`{rules[0]}` and `{rules[1]}` both say how to read the outcomes. Give one of them.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise QtmlError(f"{option('encoding')} must be a code page such as cp1251, not {self.encoding}.") from None
        if self.ground_label not in (None, 0, 1, -1):
            raise QtmlError(f"`ground_label` must be 0, 1 or -1. For other outcomes, set {option('outcome_labels')}.")

    def given(self) -> dict[str, Any]:
        """The keys that differ from their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if np.ndim(value) > 0 or value != field.default}


_TYPES = get_type_hints(ShotMapping)


def option(key: str, value: object = None) -> str:
    """A key as an error message names it: for Python or a mapping file, for `qtml import`, and for `lightning fit`."""
    flag = f"--{key.replace('_', '-')}" + ("" if value is None else f" {value}")
    return f"`{key}` ({flag}, or --data.mapping.{key} in a fit)"


def split_names(names: str | list[str]) -> list[str]:
    """`I, Q` as two names. Commas between brackets belong to an index."""
    return names if isinstance(names, list) else [name.strip() for name in re.split(r",(?![^\[]*\])", names)]


def _convert(value: Any, kind: Any) -> Any:
    """`value` as `kind`. Text counts as the number it spells, since flags are text and YAML reads 4e-8 as text."""
    origin, arguments = get_origin(kind), get_args(kind)
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if origin in (Union, UnionType):
        for alternative in arguments:
            try:
                return _convert(value, alternative)
            except (TypeError, ValueError):
                continue
    elif origin is list and isinstance(value, list | tuple):
        return [_convert(item, arguments[0]) for item in value]
    elif origin is dict and isinstance(value, Mapping):
        return {_convert(key, Any): _convert(item, arguments[1]) for key, item in value.items()}
    elif origin is Literal and isinstance(value, str):
        return arguments[[choice.casefold() for choice in arguments].index(value.strip().casefold())]
    elif kind in (int, float) and not isinstance(value, bool):
        if kind is float or float(value).is_integer():
            return kind(float(value))
    elif kind is Any or (origin is None and isinstance(value, kind)):
        return value
    elif kind is str and type(value) is int:
        return str(value)
    raise TypeError


def _describe(kind: Any) -> str:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return " or ".join(_describe(argument) for argument in arguments if argument is not type(None))
    if origin is Literal:
        return " or ".join(arguments)
    words = {int: "a whole number", float: "a number", str: "a name", bool: "true or false", list: "a list"}
    return words.get(origin or kind, "a table such as {0: +z, 1: -z}")


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which YAML would silently keep the last, and aliases, which can blow up in size."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise yaml.YAMLError("aliases are not supported; quote a value that starts with *")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [str(key.value) for key, _ in node.value]
        if len(set(keys)) < len(keys):
            raise yaml.YAMLError(f"`{max(keys, key=keys.count)}` is given twice")
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, where: object) -> Any:
    """The plain values in a piece of YAML."""
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise QtmlError(printable(f"{where} is not valid YAML: {' '.join(str(error).split())}")) from None


def _read_mapping(path: Path) -> Mapping[str, Any]:
    keys = parse_yaml(read_settings(path), path)
    if not isinstance(keys, dict | None):
        raise QtmlError(f"{path} must hold lines of the form `key: value`, such as `time_unit: ns`.")
    return keys or {}


MappingLike = ShotMapping | Mapping[str, Any] | str | os.PathLike[str] | None


def as_mapping(mapping: MappingLike = None, **options: Any) -> ShotMapping:
    """A `ShotMapping` from one, a dict or a YAML file, with `options` taking precedence."""
    if isinstance(mapping, str | os.PathLike):
        mapping = _read_mapping(Path(mapping))
    if not isinstance(mapping, ShotMapping | Mapping | None):
        raise QtmlError(f"`mapping` must be a dict or the path of a YAML file, not {type(mapping).__name__}.")
    given = mapping.given() if isinstance(mapping, ShotMapping) else mapping or {}
    keys = {str(key).replace("-", "_"): value for key, value in given.items()} | options
    for key in keys:
        if key not in _TYPES:
            close = get_close_matches(key.lower(), _TYPES, 1)
            hint = f"Did you mean `{close[0]}`?" if close else f"The keys are {', '.join(_TYPES)}."
            raise QtmlError(f"`{printable(key)}` is not a mapping key. {hint}")
    return ShotMapping(**{key: value for key, value in keys.items() if value is not None})
