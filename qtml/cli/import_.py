"""`qtml import`: convert a lab's files to one file of qtml's own."""

import argparse
import inspect
import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from qtml.errors import QtmlError
from qtml.readers.load import read_chunks
from qtml.readers.mapping import ShotMapping, as_mapping, parse_yaml
from qtml.readers.sources import files_of
from qtml.shots.file import read_shots, write_shots
from qtml.shots.guards import disk_room
from qtml.tables import text_table

_NUMBER_LISTS = ("threshold", "herald_range")
_NEGATIVE_VALUE = re.compile(r"-([xyzXYZ]\b|\.?\d|\.?inf)")


class Parser(argparse.ArgumentParser):
    """Takes -z, -1,1 and -2e-4 after a flag for its value, where argparse would see an unknown flag."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        joined: list[str] = []
        for argument in sys.argv[1:] if args is None else args:
            if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and _NEGATIVE_VALUE.match(argument):
                joined[-1] += f"={argument}"
            else:
                joined.append(argument)
        return super().parse_known_args(joined, namespace)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `qtml import`."""
    parser.add_argument("sources", nargs="+", type=Path, metavar="SOURCE", help="Files or folders, read as one set.")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE", help="The file to write.")
    parser.add_argument("--overwrite", action="store_true", help="Replace FILE if it exists.")
    add_mapping_arguments(parser)


def add_mapping_arguments(parser: argparse.ArgumentParser) -> None:
    """`--mapping FILE`, and a flag for each of its keys."""
    group = parser.add_argument_group("mapping", "What the source does not say about itself. Write lists as a,b.")
    group.add_argument("--mapping", type=Path, metavar="FILE", help="A YAML file of these keys. Flags take precedence.")
    helps = dict(re.findall(r"^ +(\w+): (.+)$", inspect.getdoc(ShotMapping) or "", re.MULTILINE))
    for key in fields(ShotMapping):
        kind: dict[str, Any] = {"action": argparse.BooleanOptionalAction} if key.type is bool else {"metavar": "VALUE"}
        group.add_argument(f"--{key.name.replace('_', '-')}", dest=key.name, help=helps.get(key.name), **kind)


def mapping_from(arguments: argparse.Namespace) -> ShotMapping:
    """The mapping that the arguments of `add_mapping_arguments` describe."""
    flags = {key.name: getattr(arguments, key.name) for key in fields(ShotMapping)}
    return as_mapping(arguments.mapping, **{key: _value(key, flag) for key, flag in flags.items() if flag is not None})


def _value(key: str, flag: str | bool) -> Any:
    if isinstance(flag, bool):
        return flag
    if key.endswith("_labels"):
        pairs = [re.split("[:=]", pair) for pair in flag.strip("{} ").split(",")]
        if any(len(pair) != 2 for pair in pairs):
            raise QtmlError(f"--{key.replace('_', '-')} takes pairs such as 0=+z,1=-z, not `{flag}`.")
        return {spelling.strip(" '\""): meaning.strip(" '\"") for spelling, meaning in pairs}
    if flag.startswith("["):
        return parse_yaml(flag, f"--{key.replace('_', '-')}")
    return flag.split(",") if key in _NUMBER_LISTS and "," in flag else flag


def run(arguments: argparse.Namespace) -> None:
    """Write the file, and print what it holds."""
    mapping, out = mapping_from(arguments), arguments.out.expanduser()
    inputs = [file for source in arguments.sources for file in files_of(source.expanduser())]
    for file in [*inputs, *filter(None, [arguments.mapping])]:
        if out.is_file() and file.exists() and out.samefile(file):
            raise QtmlError(f"--out {out} is one of the sources, which import never changes. Write somewhere else.")
    write_shots(out, read_chunks(arguments.sources, mapping, disk_room(out)), overwrite=arguments.overwrite)
    shots = read_shots(out)
    dropped = [(f"dropped: {reason}", f"{count:,}") for reason, count in shots.provenance.get("dropped", {}).items()]
    print(text_table(["Wrote", str(out)], [*shots.summary().items(), *dropped]))
