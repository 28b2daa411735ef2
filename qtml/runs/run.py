"""`Run`: a finished run folder, and its results as tables."""

import json
import os
import textwrap
from functools import cached_property
from html import escape
from typing import Any

import qtml
from qtml.errors import QtmlError
from qtml.runs import wording
from qtml.runs.folder import RESULTS, find_run
from qtml.runs.results import RESULTS_FORMAT
from qtml.tables import html_table, printable, text_table


class Run:
    """A finished run. It shows as tables, and can be passed wherever the path of a run folder is asked for.

    Args:
        folder: The run folder, or a folder that holds one run.

    Attributes:
        folder: The run folder.
        results: The contents of `results.json`.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = find_run(folder)
        path = self.folder / RESULTS
        if not path.exists():
            raise QtmlError(f"{self.folder} has no {RESULTS}: the run did not finish. Resume it with --ckpt_path.")
        try:
            self.results: dict[str, Any] = json.loads(path.read_text(encoding="utf-8-sig"))
            if self.results["format"] != RESULTS_FORMAT:
                raise QtmlError(f"{path} has format {self.results['format']!r}, which is unknown here. Upgrade qtml.")
            wording.tables(self.results), self._paragraphs()
        except QtmlError:
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise QtmlError(f"{path} is damaged ({error!r}). Restore it, or run the fit again.") from error

    def __fspath__(self) -> str:
        return str(self.folder)

    @cached_property
    def learner(self) -> "qtml.Learner":
        """The trained learner. An SDELearner's fitted model is `learner.device_model`."""
        return qtml.load_learner(self.folder)

    def _paragraphs(self) -> list[str]:
        return wording.conclusions(self.results) + wording.notes(self.results)

    def __repr__(self) -> str:
        parts = [text_table(*table) for table in wording.tables(self.results)]
        for paragraph in self._paragraphs():
            prose, _, command = paragraph.partition("\n    ")
            parts.append(textwrap.fill(printable(prose), 110) + (f"\n    {printable(command)}" if command else ""))
        return "\n\n".join([*parts, f"Run folder: {printable(self.folder)}"])

    def _repr_html_(self) -> str:
        parts = [html_table(*table) for table in wording.tables(self.results)] + [
            f"<p><b>{escape(n)}</b></p>" for n in self._paragraphs()
        ]
        return "".join([*parts, f"<p>Run folder: <code>{escape(str(self.folder))}</code></p>"])
