"""How well the checks notice a flaw that the fit has no term for.

    python benchmarks/blind_spots.py OUT.jsonl [KIND ...]

Each kind of term is switched off in turn, and its flaw simulated. After each fit the flaw's size is steered toward one
that moves a parameter by 4 errors. Of the fits that are off by 3 or more, it counts those with a failed check.
"""

import json
import logging
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from lab import Lab
from laboratories import SHOTS, fit, pulls_of, read

from qtml.inference import device_fit
from qtml.inference.assessment import assessment
from qtml.inference.fit import candidates, term_selection
from qtml.inference.starts import leakage_trial, start
from qtml.inference.terms.mean_record import MeanRecord
from qtml.inference.terms.tone import Tone
from qtml.inference.terms.unrecorded_time import UnrecordedTime

FITS, AIM, LEAST = 6, 4.5, 3.0
OF_THE_START = {"unrecorded": UnrecordedTime, "mean record": MeanRecord, "tone": Tone}  # It adds these by itself.

# The beginnings of the terms' names; the flaw for a size; the first size; and the largest that a laboratory might have.
KINDS = {
    "unrecorded time": (["unrecorded"], lambda x: {"tail": 0.04 * round(x)}, 4, 10),
    "turns": (["start turn", "end turn"], lambda x: {"stark_phase": x}, 0.5, 1.5),
    "losses": (["start loss", "end loss"], lambda x: {"ring_down": x}, 0.5, 2),
    "drive edges": (["drive edges"], lambda x: {"edge": x}, 0.1, 0.3),
    "scatter": (["scatter"], lambda x: {"rabi_spread": x, "pink": False}, 0.5, 1.5),
    "amplifier": (["amplifier"], lambda x: {"q_efficiency": 1 - x}, 0.8, 1),
    "mean record": (["mean record"], lambda x: {"mean_field": x * (1 + 1j)}, 1.5, 5),
    "tone": (["tone"], lambda x: {"spur": x, "spur_mhz": 1.5}, 1, 5),
    "shot offset": (["shot offset"], lambda x: {"offset_spread": x, "pink": False}, 0.5, 3),
    "offset drift": (["offset drift"], lambda x: {"offset_spread": x}, 0.7, 3),
    "gain drift": (["gain drift"], lambda x: {"gain_spread": x}, 0.1, 0.2),
    "angle drift": (["angle drift"], lambda x: {"phase_spread": x}, 0.4, 1),
    "detuning": (["detuning"], lambda x: {"detuning": x}, 0.8, 3),
    "omega_y": (["omega_y"], lambda x: {"omega_y": x}, 1, 3),
    "relaxation": (["gamma_up", "gamma_down"], lambda x: {"gamma_down": x}, 0.2, 1),
    "leakage": (["a third level"], lambda x: {"leakage": x}, 0.1, 0.5),
}


def fit_without(names, lab, seed):
    """The terms are then in neither the start, the selection, the budget, nor "no term left out"."""
    offered, optional = candidates.candidates, candidates.optional_parameters

    def terms(*arguments, **options):
        return [term for term in offered(*arguments, **options) if not term.name.startswith(tuple(names))]

    def parameters(*arguments):
        return [name for name in optional(*arguments) if name not in names]

    def find_start(*arguments):
        found = yield from start.find_start(*arguments)
        found = found.without(found.apparatus.names(*(kind for name, kind in OF_THE_START.items() if name in names)))
        has_lead = "unrecorded" not in names  # A negative delay stands for one.
        return found if has_lead else found.with_calibration(delay=found.calibration.delay.clip(0))

    may_leak = (lambda *_: False) if "a third level" in names else leakage_trial.may_leak
    with (
        mock.patch.object(term_selection, "candidates", terms),
        mock.patch.object(assessment, "candidates", terms),
        mock.patch.object(start, "optional_parameters", parameters),
        mock.patch.object(leakage_trial, "may_leak", may_leak),
        mock.patch.object(device_fit, "may_leak", may_leak),
        mock.patch.object(device_fit, "find_start", find_start),
    ):
        return fit(lab, {}, seed, SHOTS)


def main(out, kinds):
    logging.disable(logging.WARNING)
    for kind in kinds or KINDS:
        names, flaw, size, largest = KINDS[kind]
        done = [line for line in read(out) if line["kind"] == kind]
        for seed in range(FITS):
            if seed == len(done):
                line = fit_without(names, Lab(mirrored=seed % 2 == 1, **flaw(size)), seed)
                pull = float(np.abs(pulls_of([line])).max())  # NaN if the flaw left a parameter with no error.
                done.append(line | {"kind": kind, "size": size, "pull": pull})
                with out.open("a") as file:
                    print(json.dumps(done[-1]), file=file)
            pull = np.nan_to_num(done[seed]["pull"], nan=np.inf)
            size = min(size * np.clip((AIM / max(pull, 0.1)) ** 0.6, 0.5, 1.8), largest)
        off = [line for line in done if line["pull"] >= LEAST]
        caught, pulls = sum(bool(line["failed"]) for line in off), [round(line["pull"], 1) for line in done]
        print(f"{kind}: {caught} of {len(off)} caught; {sum(bool(x['failed']) for x in done)} failed in all; {pulls}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
