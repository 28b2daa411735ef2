"""The tutorial's file, and its printed output.

python benchmarks/tutorial.py file    writes raw.npz into the current folder
python benchmarks/tutorial.py page    runs the commands of docs/tutorial.md, and renews its output and figures

On that page, a comment `<!-- printed: A | B -->` stands before each block of output. The block gets those paragraphs of
the last command's output that start with A or B. Afterwards, see that the page's sentences still fit the output.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
from pathlib import Path

import numpy as np
from lab import Lab

import qtml
from qtml.cli.main import main

ROOT = Path(__file__).absolute().parent.parent
LAB = Lab(detuning=0.5, gamma_down=1 / 25, readout_errors=(0.02, 0.05), low_pass=("butterworth", 10.0, 1))
BLOCK = re.compile(r"```sh\n(?P<command>[^`]*)```|(?P<mark><!-- printed: (?P<starts>[^>]*) -->\n```text\n).*?```", re.S)


def file():
    """As a laboratory might save it: I and Q apart, the bin width in ns, and outcomes of 0 and 1."""
    shots = LAB.shots(30_000)
    record = shots.pop("record")
    np.savez("raw.npz", I=record.real, Q=record.imag, **shots | {"dt": 40, "outcome": (1 - shots["outcome"]) // 2})


def printed_by(command):
    program, *arguments = shlex.split(command)
    if program == "python":
        file()
        return ""
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output), contextlib.suppress(SystemExit):
        main(arguments)
    return re.sub("qtml: error.*", lambda line: textwrap.fill(line[0], 110, break_on_hyphens=False), output.getvalue())


def renewed(page):
    paragraphs = []

    def block(found):
        if found["command"]:
            paragraphs[:] = printed_by(found["command"]).strip().split("\n\n")
            return found[0]
        starts = tuple(found["starts"].split(" | "))
        if lacking := [start for start in starts if not any(each.startswith(start) for each in paragraphs)]:
            sys.exit(f"Nothing that was printed starts with {lacking}:\n\n" + "\n\n".join(paragraphs))
        return found["mark"] + "\n\n".join(each for each in paragraphs if each.startswith(starts)) + "\n```"

    return BLOCK.sub(block, page)


def page():
    path, figures = ROOT / "docs" / "tutorial.md", ROOT / "docs" / "figures"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("configs").symlink_to(ROOT / "configs")
        path.write_text(renewed(path.read_text(encoding="utf-8")), encoding="utf-8")
        qtml.Run("runs/lab/version_0").figures()["tomography"].savefig(figures / "misfit.png", dpi=80)
        qtml.Run("runs/lab/version_2").profile("gamma_d", "tutorial.h5").figure().savefig(
            figures / "profile.png", dpi=80
        )


if __name__ == "__main__":
    if sys.argv[1:] not in (["file"], ["page"]):
        sys.exit(__doc__)
    {"file": file, "page": page}[sys.argv[1]]()
