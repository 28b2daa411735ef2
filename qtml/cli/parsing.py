"""What the commands that take typed settings share: a parser whose errors are one clear message."""

import difflib
import json
import re
from pathlib import Path
from typing import Any, NoReturn
from unittest.mock import patch

import jsonargparse
import yaml
from jsonargparse.typing import Path as ConfigPath

from qtml.errors import QtmlError
from qtml.readers.encoding import read_settings

YAML_WITH_CALLBACKS = "qtml"  # The `parser_mode` of commands that take a Trainer's options.
# A bare `EarlyStopping` means Lightning's. Beside qtml's, jsonargparse would find that name ambiguous.
_FULL_NAMES = {"EarlyStopping": "lightning.pytorch.callbacks.EarlyStopping"}

_read_stream = ConfigPath.read_text


def _with_full_names(node: Any, key: str = "callbacks") -> Any:
    """A loaded config or value, in which each callback of an ambiguous name has its full class path."""
    if isinstance(node, dict):
        return {name: _with_full_names(value, str(name)) for name, value in node.items()}
    if isinstance(node, list):
        return [_with_full_names(item, key) for item in node]
    if isinstance(node, str) and re.search(r"(\bcallbacks(\+|\.help)?|\bclass_path)$", key):
        return _FULL_NAMES.get(node, node)
    return node


def _load_yaml(text: str) -> Any:
    return _with_full_names(jsonargparse.get_loader("yaml")(text))


jsonargparse.set_loader(YAML_WITH_CALLBACKS, _load_yaml, exceptions=(yaml.YAMLError,))


def _with_full_names_in_options(arguments: list[str]) -> list[str]:
    """The same for a name that stands alone on the command line, where jsonargparse ignores what a loader gives."""
    words = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        option, equals, value = word.rpartition("=")
        words.append(option + equals + _with_full_names(value, option or before))
    return words


def _read_config(path: ConfigPath) -> str:
    """The text of a config. `-` is standard input."""
    return _read_stream(path) if str(path) == "-" else read_settings(Path(path.absolute))


def _with_nested_nulls(arguments: list[str]) -> list[str]:
    """`--data.detector.delay null` as `--data.detector '{"delay": null}'`. jsonargparse would make it the text None."""
    words = list(arguments)
    for i, word in enumerate(words):
        option, equals, value = word.partition("=")
        nested = re.fullmatch(r"(--data\.(?:init_args\.)?(?:detector|mapping|protocol|defects))\.(\w+)", option)
        if nested and equals and value == "null":
            words[i] = f"{nested[1]}={json.dumps({nested[2]: None})}"
        elif nested and not equals and words[i + 1 : i + 2] == ["null"]:
            words[i : i + 2] = nested[1], json.dumps({nested[2]: None})
    return words


def _fail(parser: Any, message: str, cause: BaseException | None) -> NoReturn:
    """Raise the error that a constructor gave, if one did, or else the parser's own, without its pages of usage."""
    while cause is not None:
        if isinstance(cause, QtmlError):
            raise cause
        cause = cause.__cause__ or cause.__context__
    advice = f"See `{parser.prog} --help`."
    if "required" in message and re.search(r"\b(model|data)\b", message):
        advice = "Give a config with --config FILE; `qtml configs DIR` writes the shipped ones."
    elif message.startswith("Unexpected config"):
        advice = "A config holds lines of the form `key: value`. `qtml configs DIR` writes the shipped ones."
    elif unknown := re.search(r"(?:[Oo]ption|[Kk]ey) '([\w.]+)' is not|[Uu]nrecognized arguments: --([\w.]+)", message):
        key = (unknown[1] or unknown[2]).rpartition(".")[2]
        close = difflib.get_close_matches(key, _known_keys(parser), 1)
        advice = f"Did you mean `{close[0]}`?" if close and close[0] != key else advice
    lines = [line for line in message.splitlines() if "NoneType" not in line and "Given value" not in line]
    raise QtmlError("\n".join([*lines, advice]))


def _known_keys(parser: Any) -> set[str]:
    import inspect

    import qtml

    classes = [value for name in qtml.__all__ if isinstance(value := getattr(qtml, name), type)]
    keys = {key for cls in classes for key in inspect.signature(cls.__init__).parameters}  # type: ignore[misc]
    return keys | {key.rpartition(".")[2] for key in parser.get_defaults(skip_validation=True).keys()}  # noqa: SIM118


class Parser(jsonargparse.ArgumentParser):
    """For commands whose options are constructors' arguments."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        _fail(self, message, ex)

    def parse_args(self, args: Any = None, *arguments: Any, **options: Any) -> Any:
        # jsonargparse reads configs, and the files that they name, in the system's code page, and has no option for it.
        # pyproject.toml bounds it at the last version in which the tests saw this patch act.
        with patch.object(ConfigPath, "read_text", _read_config):
            args = args and _with_full_names_in_options(_with_nested_nulls(args))
            return super().parse_args(args, *arguments, **options)


def add_experiment_arguments(parser: Any) -> None:
    """`--config`, `--device` and `--protocol`. The device is the paper's unless another is given."""
    from qtml.physics.model import DeviceModel, shown_parameters
    from qtml.physics.models.rabi import paper_device
    from qtml.simulation.protocol import Protocol

    default = {
        "class_path": "qtml.RabiModel",
        "init_args": {n: p.value for n, p in shown_parameters(paper_device()).items()},
    }
    parser.add_argument("--config", action="config", help="A YAML file of these options.")
    parser.add_subclass_arguments(DeviceModel, "device", default=default)
    parser.add_class_arguments(Protocol, "protocol")
