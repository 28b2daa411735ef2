"""What a version of qtml offers, as JSON. After a release, record it beside the earlier ones:

python tests/promises/surface.py > tests/promises/VERSION.json
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import qtml
from qtml.cli.main import main

COMMANDS = ["fit", "validate", "test", "predict", "simulate", "import", "inspect", "report", "compare", "plan"]
COMMANDS += ["reproduce", "configs"]
# The members that the manual documents. Attributes that only instances have are tried in the test.
MEMBERS = {
    "Shots": "record dt length preparation axis outcome channels provenance __len__ __getitem__",
    "DeviceModel": "values free with_values to_qutip operators preparations readouts observables derived checks groups",
    "Learner": "forward build losses scores physics trajectories configure_optimizers",
    "SDELearner": "trajectories",
    "Batch": "record valid length preparation axis outcome dt",
    "Run": "learner __fspath__",
}
NOT_CONSTRUCTED = ("Shots", "Batch", "QtmlError")


def arguments(function):
    """Each argument as it would be written: `*name` for many, `name=` if optional, after `*` if only by keyword."""
    written = []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not any(word.startswith("*") for word in written):
            written.append("*")
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        written.append(stars + p.name + "=" * (p.default is not p.empty))
    return " ".join(written)


def names():
    """The public names and members, with their arguments. Those of constructors are also the config keys."""
    found = {name: "" if name in NOT_CONSTRUCTED else arguments(constructor(name)) for name in qtml.__all__}
    for owner, members in MEMBERS.items():
        cls = getattr(qtml, owner)
        fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
        for member in members.split():
            if member in fields or hasattr(cls, member):
                value = getattr(cls, member, None)
                found[f"{owner}.{member}"] = arguments(value) if inspect.isfunction(value) else ""
    return found


def constructor(name):
    value = getattr(qtml, name)
    return value.__init__ if isinstance(value, type) and not issubclass(value, tuple) else value


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(words)
    return output.getvalue()


def options(command):
    """A command's options, which are also the keys at the top of its config. Those of the trainer are Lightning's."""
    declared = " ".join(re.findall(r"^  (-\S.*?)(?:  |$)", printed(command, "--help"), re.MULTILINE))
    found = set(re.findall(r"(?<!\S)--?[a-z][\w.-]*", declared))
    return " ".join(sorted(option for option in found if not option.startswith("--trainer.")))


def configs():
    with tempfile.TemporaryDirectory() as folder:
        printed("configs", folder)
        return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.yaml"))


if __name__ == "__main__":
    surface = {"names": names(), "options": {command: options(command) for command in COMMANDS}, "configs": configs()}
    print(json.dumps(surface, indent=1))
