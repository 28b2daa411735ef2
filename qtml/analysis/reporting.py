"""`report`: a run as one HTML page that opens offline. It reads the run's own files, and imports nothing they name."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from qtml.analysis import experiment_figures, figures, first_look
from qtml.analysis.exports import detector_table, parameter_csv, parameter_latex
from qtml.atomic import atomic_path, write_text
from qtml.errors import QtmlError
from qtml.runs import wording
from qtml.runs.evaluation import read_evaluation
from qtml.runs.folder import CONFIG, EVALUATION
from qtml.runs.plots import trajectory_figure
from qtml.runs.results import Devices
from qtml.runs.run import Run
from qtml.runs.units import in_readable_units

MARK = "<!-- qtml report -->"


def read_curves(folder: Path) -> figures.Curves:
    """TensorBoard's scalars. Where a resumed run repeated a step, its later value stands."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(
        str(folder.absolute()), size_guidance={"scalars": 1000}, purge_orphaned_data=False
    ).Reload()
    points = {tag: sorted({e.step: e.value for e in events.Scalars(tag)}.items()) for tag in events.Tags()["scalars"]}
    return {tag: ([step for step, _ in found], [value for _, value in found]) for tag, found in points.items()}


def _channels(curves: dict[str, Any]) -> list[str]:
    means, count = next(iter(curves.get("conditions", {}).values()), curves), len(curves["spectrum"]["recorded"])
    return list(means.get("mean_record") or ("IQ"[:count] if count <= 2 else map(str, range(1, count + 1))))


def _goes_by_pass(results: dict[str, Any]) -> bool:
    return "parameters" in results and "learning_rate" not in results.get("training", {})


def _determined_operators(results: dict[str, Any]) -> dict[str, Any]:
    """H and L, unless the data leave them open. A sweep's are those of its first condition, and say so."""
    entries = wording.quantities(results, every=True)
    unknown = [name for name, entry in entries.items() if entry.get("determined") is False]
    lost = {name[0].upper() for name in unknown if name[:2] in ("h_", "l_")}
    lists_components = any(name[:2] in ("h_", "l_") for name in results.get("derived", ()))
    if not lists_components and not all(name.startswith(("preparation_", "readout_")) for name in unknown):
        return {}
    ending = "".join(f" at {label}" for label in results.get("sweep", {}).get("conditions", [])[:1])
    columns = {
        title + ending * (title == "fitted"): {name: matrix for name, matrix in operators.items() if name not in lost}
        for title, operators in results.get("operators", {}).items()
    }
    return columns if all(columns.values()) else {}


@contextmanager
def _blaming_damage(run: Run) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, AttributeError) as error:
        raise QtmlError(f"The results in {run.folder} are damaged ({error!r}). Restore them, or fit again.") from error


def figures_of(run: Run) -> dict[str, Figure]:
    with _blaming_damage(run):
        return _figures(run)


def _figures(run: Run) -> dict[str, Figure]:
    results, (held_out, samples) = run.results, read_evaluation(run.folder / EVALUATION)
    curves, parameters = read_curves(run.folder), results.get("parameters", {})
    best_step = results.get("training", {}).get("best_step")
    consistency, blocks = figures.consistency_of(held_out), results.get("checks", {}).get("no drift", {}).get("blocks")
    readable, operators = in_readable_units(results), _determined_operators(results)
    dwells, swept = results.get("jumps", {}).get("dwells"), wording.swept(readable)
    means, budget = results.get("curves", {}), wording.budget_table(results)
    found = {
        "sweep": swept and experiment_figures.sweep_figure(swept),
        "record": (record := results.get("jumps", {}).get("record")) and experiment_figures.record_figure(record),
        "dwell_times": dwells and experiment_figures.dwell_figure(dwells),
        "assignment": "assignment" in results and experiment_figures.assignment_figure(results["assignment"]["errors"]),
        "mean_record": first_look.curves_figure(means, "mean_record", "mean {} (ΔM/Δt, 1/√µs)"),
        "tomography": first_look.curves_figure(means, "tomography", "first outcome's frequency, on {}"),
        "spectrum": "spectrum" in means and first_look.spectrum_figure(means["spectrum"], _channels(means)),
        "budget": budget[1] and first_look.budget_figure(budget, wording.quantities(readable)),
        "training": figures.training_figure(
            curves, parameters, "pass" if _goes_by_pass(results) else "step", best_step
        ),
        "trajectories": trajectory_figure(samples),
        "bloch_sphere": figures.bloch_figure(samples),
        "operators": operators and figures.hinton_figure(operators),
        "self_consistency": consistency and figures.consistency_figure({"held-out shots": consistency}),
        "drift": blocks and figures.drift_figure(blocks, parameters),
    }
    return {name: figure for name, figure in found.items() if isinstance(figure, Figure)}


def _page(run: Run, drawn: dict[str, Figure]) -> str:
    results, config = run.results, run.folder / CONFIG
    data = results["data"]
    facts = data["summary"] | {"split": ", ".join(f"{name} {n:,}" for name, n in data["split"].items())}
    facts |= {"data SHA-256": data["sha256"]} | results["versions"]
    if "devices" in results:
        facts["devices"] = str(Devices(**results["devices"]))
    parameters = wording.parameter_table(results, every=True)
    budget, checks = wording.budget_table(results), wording.check_table(results)
    template = (Path(__file__).parent / "report.html.jinja").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(template)
        .render(
            name="/".join(run.folder.absolute().parts[-2:]),
            results=results,
            failures=wording.failures(results),
            remarks=wording.remarks(results),
            conclusions=wording.conclusions(results),
            parameters=parameters,
            meanings=wording.meaning_table(results, [parameters, budget, checks]),
            sweep=wording.sweep_table(results),
            assignment=wording.assignment_table(results),
            added=wording.added_table(results),
            budget=budget,
            scores=[wording.score_table(results), wording.own_table(results)],
            checks=checks,
            correlation=wording.correlation_table(results),
            is_cut=sum(data["split"].values()) > int(data["summary"]["shots"].replace(",", "")),
            by_pass=_goes_by_pass(results),
            detector="detector" in results and detector_table(results["detector"], results.get("calibration", {})),
            figures={name: figures.embedded(figure) for name, figure in drawn.items()},
            facts=(["", ""], list(facts.items())),
            source=json.dumps(data["provenance"], indent=1, ensure_ascii=False),
            # A link in someone else's folder must not copy one of the reader's own files into the page.
            config=config.read_text("utf-8", "replace") if config.is_file() and not config.is_symlink() else "",
        )
    )


class InlineReport:
    """The page in a frame of its own, so that its styles and a notebook's leave each other alone."""

    def __init__(self, run: Run) -> None:
        with _blaming_damage(run):
            self.html = _page(run, _figures(run))

    def __repr__(self) -> str:
        return "<A run's report. It shows in a notebook; `qtml.report(run)` writes it to a file.>"

    def _repr_html_(self) -> str:
        return f'<iframe sandbox srcdoc="{escape(self.html)}" style="width:100%;height:50em;border:0"></iframe>'


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return MARK.encode() in file.read(100)


def report(
    run: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    export: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a run's report, and return its path.

    Args:
        out: The page; by default `report.html` in the run folder, where an earlier report is replaced.
        export: A folder for the figures as PDF, and the parameter table as `parameters.csv` and `parameters.tex`.
        overwrite: Replace files that exist.
    """
    opened = Run(run)
    page = opened.folder / "report.html" if out is None else Path(out).expanduser()
    with _blaming_damage(opened):
        drawn = _figures(opened)
        html = _page(opened, drawn)
    texts, pdfs = {page: html}, {}
    if export is not None:
        folder = Path(export).expanduser()
        pdfs = {folder / f"{name}.pdf": figure for name, figure in drawn.items()}
        if "parameters" in opened.results:
            texts |= {
                folder / "parameters.csv": parameter_csv(opened),
                folder / "parameters.tex": parameter_latex(opened),
            }
    for path in (*texts, *pdfs):
        if path.exists() and not overwrite and not (out is None and path == page and _is_report(path)):
            raise QtmlError(f"{path} already exists. Choose another name, or pass --overwrite to replace it.")
    for path, text in texts.items():
        write_text(path, text)
    for path, figure in pdfs.items():
        with atomic_path(path) as staged:
            figure.savefig(staged, format="pdf")
    return page
