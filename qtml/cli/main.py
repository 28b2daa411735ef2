"""The program behind both `qtml` and `lightning`. It imports nothing heavy until it knows the command."""

import argparse
import difflib
import gc
import importlib
import importlib.util
import logging
import os
import re
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import qtml
from qtml.errors import QtmlError
from qtml.tables import printable

LIGHTNING_COMMANDS = {
    "fit": "Train a learner: fit --config FILE",
    "validate": "Score a finished run on its validation shots: validate --config RUN/config.yaml",
    "test": "Score a finished run on its test shots: test --config RUN/config.yaml",
    "predict": "Write a finished run's trajectories to HDF5: predict --config RUN/config.yaml",
}
COMMANDS = {
    "simulate": "Simulate shots into a file.",
    "import": "Convert a laboratory's files to one file of qtml's own.",
    "inspect": "Show what qtml understands of a file, and what looks wrong in it.",
    "report": "Write a run's report as one HTML page.",
    "compare": "Say which of several runs describes the data best.",
    "export": "Write a trained network, with its calibration, as a torch.export program.",
    "plan": "Predict the errors of an experiment, and the shots that it needs.",
    "reproduce": "Rerun one of the paper's studies.",
    "configs": "Write the shipped configs to a folder.",
}


def _usage(program: str) -> str:
    commands = "\n".join(f"  {name:<10} {text}" for name, text in (LIGHTNING_COMMANDS | COMMANDS).items())
    return f"usage: {program} COMMAND [options]\n\n{qtml.__doc__}\n\n{commands}\n\nSee `{program} COMMAND --help`."


def _imported(name: str) -> Any:
    """Torch and Lightning make a million objects that last. Looking for garbage among them takes seconds."""
    if name in sys.modules or "torch" in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _dispatch(program: str, arguments: list[str]) -> None:
    command = arguments[0]
    if command in ("-h", "--help"):
        print(_usage(program))
    elif command == "--version":
        print(f"qtml {qtml.__version__}")
    elif command in LIGHTNING_COMMANDS:
        _imported("qtml.cli.lightning").run(program, arguments)
    elif command in COMMANDS:
        module = _imported(f"qtml.cli.{'import_' if command == 'import' else command}")
        parser = getattr(module, "Parser", argparse.ArgumentParser)(
            prog=f"{program} {command}", description=COMMANDS[command]
        )
        module.add_arguments(parser)
        parsed = parser.parse_args(arguments[1:])
        module.run(parser.instantiate(parsed) if hasattr(parser, "instantiate") else parsed)
    else:
        close = difflib.get_close_matches(command, [*LIGHTNING_COMMANDS, *COMMANDS], 1)
        raise QtmlError(
            f"There is no command `{command}`. " + (f"Did you mean `{close[0]}`?" if close else "See --help.")
        )


class _Messages(logging.Handler):
    """qtml's log, on whatever standard error is at the time."""

    def emit(self, record: logging.LogRecord) -> None:
        print(
            ("warning: " if record.levelno >= logging.WARNING else "") + printable(record.getMessage()), file=sys.stderr
        )


def main(args: Sequence[str] | None = None) -> None:
    """Run a command. Bad input ends with one message and exit status 1 or 2, and no traceback."""
    arguments = list(sys.argv[1:] if args is None else map(str, args))
    program = "lightning" if Path(sys.argv[0]).stem == "lightning" else "qtml"
    if not arguments:
        raise SystemExit(_usage(program))
    log, handler = logging.getLogger("qtml"), _Messages()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    if args is None:  # The program owns the process.
        for stream in (sys.stdout, sys.stderr):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # So that temporary files are removed.
        threading.excepthook = _report_thread_failure
        name_main_module()
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # A user's subclasses may lie here. It goes last, and so shadows nothing.
    try:
        _dispatch(program, arguments)
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None
    except Exception as error:
        message = _explanation(error)
        if message is None or os.environ.get("QTML_TRACEBACK"):
            raise
        if os.environ.get("LOCAL_RANK", "0") == "0" or not isinstance(error, QtmlError):
            print(f"{program}: error: " + "\n".join(map(printable, message.splitlines())), file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        log.removeHandler(handler)


def name_main_module() -> None:
    """DDP starts its other ranks by this name. Under pip's .exe launcher it is `__main__`, which cannot be run."""
    module = sys.modules["__main__"]
    if getattr(module.__spec__, "name", None) == "__main__":
        module.__spec__ = importlib.util.find_spec("qtml.__main__")


def _explanation(error: BaseException | None) -> str | None:
    """What to tell the user, if the input or the machine is at fault. The parser wraps what constructors raise."""
    if isinstance(error, QtmlError) or type(error).__name__ == "MisconfigurationException":
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'A file'}: {error.strerror}. Check the path, its permissions and the free space."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Convert the shots with `qtml import`, whose files are read from disk."
    if isinstance(error, RuntimeError) and (size := re.search(r"ried to allocate ([\d.]+ \w+)", str(error))):
        return f"There is not enough memory for {size[1]} more. Give a smaller --data.batch_size, or a smaller learner."
    return None if error is None else _explanation(error.__cause__)


def _report_thread_failure(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's events are written by a thread, which a full disk ends. The main thread will say so."""
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)
