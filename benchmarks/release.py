"""The first release, to time commands beside it. It needs a checkout with its history, and a quiet machine."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

RELEASE = "182fc7e"
CHECKOUT = Path(__file__).resolve().parents[1]


def unpack_release(folder):
    """The release's package and configs, in a new folder under this one."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(Path(folder, "release"), filter="data")
    return Path(folder, "release")


def timed_fit(tree, config, root, *options):
    """The seconds that `fit` takes with the qtml in `tree`, from the start of Python to its end."""
    command = [sys.executable, "-m", "qtml", "fit", "--config", tree / "configs" / config, *options]
    command += ["--trainer.default_root_dir", root]
    environment, began = os.environ | {"PYTHONPATH": str(tree)}, time.perf_counter()
    subprocess.run(list(map(str, command)), cwd=tree, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began
