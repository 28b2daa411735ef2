"""`Run`: a finished run folder, and all that can be asked of it."""

import importlib
import json
import os
import textwrap
from collections.abc import Callable, Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import qtml
from qtml.errors import QtmlError
from qtml.runs import wording
from qtml.runs.folder import RESULTS, find_run
from qtml.runs.results import RESULTS_FORMAT
from qtml.tables import html_table, printable, text_table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


def _loaded(module: str) -> Any:
    """On first use, as the public names are: a fit needs neither pandas nor the analyses that lie above it."""
    return importlib.import_module(f"qtml.{module}")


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

    def to_dataframe(self, *, detector: bool = False) -> "pd.DataFrame":
        """The parameters and the derived quantities by name, with rates in 1/µs.

        The columns are `value`, `error` (the ± that is printed), `stderr`, `systematic`, `unit`, `low_95`, `high_95`,
        `status`, and `true` for simulated shots. What the data do not determine has no value.

        Args:
            detector: Add the calibration's numbers, such as `detector.gain.0`.
        """
        return _loaded("runs.frames").parameter_frame(self.results, detector)

    def covariance(self) -> "pd.DataFrame":
        """The total covariance of all the quantities that have an `error`. Its diagonal holds their squares."""
        return _loaded("runs.frames").covariance_frame(self.results)

    def trajectories(self, shots: Any, **options: Any) -> "xr.DataArray":
        """The learner's trajectories over (`shot`, `time`, `observable`), with time in µs and NaN past a shot's end.

        Each shot also has its `preparation` and `duration`, and any `axis`, `outcome` and `condition`.

        Args:
            shots: `Shots`, or anything that `load_shots` reads.
            **options: For the learner's own `trajectories`, such as `smooth=True`.
        """
        shots = shots if isinstance(shots, qtml.Shots) else qtml.load_shots(shots)
        states = self.learner.trajectories(shots, **options)
        return _loaded("runs.frames").trajectory_array(states, shots, self.learner.observable_names())

    def figures(self) -> "dict[str, Figure]":
        """The report's figures by name, drawn anew at each call."""
        return _loaded("analysis.reporting").figures_of(self)

    def report(self) -> Any:
        """The report, to show in a notebook. It writes no file, and has the page's text as `html`."""
        return _loaded("analysis.reporting").InlineReport(self)

    def profile(self, name: str, shots: Any) -> Any:
        """The profile likelihood of a parameter: at each of its values, all else is fitted again.

        It checks the statistical error, and holds no systematic one.

        Args:
            name: A fitted parameter, such as `gamma_d`, `gamma_d[0.5]` or `detector.angle.0`.
            shots: All those that the run was given, as `Shots`, a file or a DataModule.

        Returns:
            A `Profile`, with `values`, `delta_chi2`, `interval`, `stderr` and `figure()`.
        """
        return _loaded("analysis.profile").profile(self, name, shots)

    def fit_law(
        self,
        name: str,
        law: Callable[..., Any] | None = None,
        *,
        x: Sequence[float] | None = None,
        guess: Sequence[float] | None = None,
    ) -> Any:
        """Fit a law to a quantity across a sweep, by least squares with its total covariance.

        Args:
            name: A quantity that has a value for each condition, such as `gamma_d`.
            law: A function of an array x and then of the coefficients, as for SciPy's `curve_fit`. By default a·x + b.
            x: A number for each condition, in the order of the run's tables. By default the conditions themselves.
            guess: The coefficients to start from; by default all 1.

        Returns:
            A `Law`, with `values`, `errors`, `to_dataframe()`, `covariance()`, `chi2`, `dof`, `p_value` and `figure()`.
        """
        return _loaded("analysis.law").fit_law(self, name, law, x, guess)

    def _paragraphs(self) -> list[str]:
        notes = [f"Note: {remark}" for remark in wording.remarks(self.results)]
        return wording.conclusions(self.results) + notes + wording.failures(self.results)

    def __repr__(self) -> str:
        parts = [text_table(*table) for table in wording.tables(self.results)]
        for paragraph in self._paragraphs():
            prose, _, command = paragraph.partition("\n    ")
            parts.append(textwrap.fill(printable(prose), 110) + (f"\n    {printable(command)}" if command else ""))
        return "\n\n".join([*parts, f"Run folder: {printable(self.folder)}"])

    def _repr_html_(self) -> str:
        parts = [html_table(*table) for table in wording.tables(self.results)]
        for text in map(escape, self._paragraphs()):
            parts.append(f"<p>{text}</p>" if text.startswith("Note: ") else f"<p><b>{text}</b></p>")
        return "".join([*parts, f"<p>Run folder: <code>{escape(str(self.folder))}</code></p>"])
