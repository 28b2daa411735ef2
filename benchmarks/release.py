"""A release, to time commands beside it. It needs a checkout with its history, and a quiet machine."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

FIRST, LAST = "182fc7e", "90b28da"
CHECKOUT = Path(__file__).resolve().parents[1]


def unpack_release(folder, commit=FIRST):
    """The release's package and configs, in a new folder under this one."""
    archive = subprocess.run(["git", "archive", commit], cwd=CHECKOUT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(Path(folder, "release"), filter="data")
    return Path(folder, "release")


def python_in(tree, *arguments):
    """Run Python with the qtml in `tree`, and return what it printed."""
    command, environment = [sys.executable, *map(str, arguments)], os.environ | {"PYTHONPATH": str(tree)}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    return subprocess.run(command, cwd=tree, env=environment, check=True, **output).stdout


def timed_fit(tree, config, root, *options):
    """The seconds that `fit` takes with the qtml in `tree`, from the start of Python to its end."""
    config, began = tree / "configs" / config, time.perf_counter()
    python_in(tree, "-m", "qtml", "fit", "--config", config, *options, "--trainer.default_root_dir", root)
    return time.perf_counter() - began
