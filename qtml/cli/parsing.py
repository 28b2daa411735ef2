"""What the commands that take typed settings share: a parser whose errors are one clear message."""

import difflib
import json
import re
from pathlib import Path
from typing import Any, NoReturn
from unittest.mock import patch

import jsonargparse
from jsonargparse.typing import Path as ConfigPath

from qtml.errors import QtmlError
from qtml.readers.encoding import read_settings

_read_stream = ConfigPath.read_text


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
        with patch.object(ConfigPath, "read_text", _read_config):
            return super().parse_args(args and _with_nested_nulls(args), *arguments, **options)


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
