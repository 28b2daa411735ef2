"""Objects that remember how they were built, so that a file can name them without pickling or importing anything."""

import dataclasses
import inspect
import numbers
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, Self

from qtml.errors import QtmlError


class Rebuildable:
    """Records its constructor's arguments. Subclasses need do nothing."""

    _arguments: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        try:
            bound = signature.bind(self, *args, **kwargs)
            bound.apply_defaults()
        except TypeError:  # A copy, which brings its own attributes, or a bad call, which `__init__` will report.
            return self
        arguments: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            arguments |= value if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        object.__setattr__(self, "_arguments", arguments)
        return self


def arguments_of(value: Rebuildable) -> dict[str, Any]:
    """The arguments that `value` was built with, defaults included."""
    return dict(vars(value)["_arguments"])


def class_name(cls: type) -> str:
    """The name under which a class is stored. qtml's own go by their public names, which never move."""
    module = "qtml" if cls.__module__.startswith("qtml.") else cls.__module__
    return f"{module}.{cls.__qualname__}"


def describe(value: Any) -> Any:
    """`value` as JSON values, with each `Rebuildable` as its class name and arguments."""
    if isinstance(value, Rebuildable):
        return {"class": class_name(type(value)), "arguments": describe(arguments_of(value))}
    if value is None or isinstance(value, bool):
        return value
    if hasattr(value, "tolist") and hasattr(value, "shape"):  # An array or a scalar of NumPy, JAX or torch.
        return describe(value.tolist())
    if isinstance(value, str | PurePath):
        return str(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, Sequence):
        return [describe(item) for item in value]
    if dataclasses.is_dataclass(value):
        return describe(vars(value))
    raise QtmlError(
        f"A constructor argument of type {type(value).__name__} cannot be saved. Learners and device models take "
        "numbers, text, lists, dicts and other models; build anything else inside the constructor."
    )


def rebuild(description: Any) -> Any:
    """The inverse of `describe`. Classes are looked up among those already imported; nothing is imported here."""
    if isinstance(description, list):
        return [rebuild(item) for item in description]
    if not isinstance(description, dict):
        return description
    if description.keys() != {"class", "arguments"}:
        return {key: rebuild(item) for key, item in description.items()}
    return construct(find_class(str(description["class"])), rebuild(description["arguments"]))


def find_class(name: str) -> type:
    """The imported class that is stored under `name`."""
    known = _subclasses(Rebuildable)
    matches = [cls for cls in known if class_name(cls) == name]
    if not matches:  # A class that was defined in a script or notebook then, and in a module now, or the reverse.
        same_name = [cls for cls in known if cls.__qualname__ == name.rpartition(".")[2]]
        matches = [cls for cls in same_name if "__main__" in (cls.__module__, name.rpartition(".")[0])]
    if not matches:
        raise QtmlError(
            f"The file needs the class {name!r}, and qtml imports nothing that a file names. "
            "If you trust that code, import its module yourself first."
        )
    return matches[-1]


def construct(cls: type, arguments: Mapping[str, Any]) -> Any:
    """An instance, from arguments that were saved."""
    try:
        return cls(**arguments)
    except TypeError as error:
        raise QtmlError(f"{class_name(cls)} no longer takes the arguments that it was saved with: {error}.") from error


def _subclasses(cls: type) -> list[type]:
    children: list[type] = cls.__subclasses__()
    return [found for child in children for found in (child, *_subclasses(child))]
