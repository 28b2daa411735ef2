"""The stream of a device model."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.inference.likelihood.conditions import condition_index
from qtml.inference.likelihood.filter_pass import FilterPass
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.live import LiveFilter
from qtml.labels import STEADY
from qtml.learners.stream import Floats, Stream
from qtml.physics.models.swept import SweptModel
from qtml.physics.operators import bloch_operator, density_matrix
from qtml.readers.settings import standard_preparation, text


class DeviceStream(Stream):
    """Carries the filter's state. See `SDELearner.stream` for the arguments."""

    def __init__(self, hypothesis: Hypothesis, preparation: Any, condition: Any) -> None:
        if isinstance(hypothesis.model, SweptModel):
            if condition is None:
                raise QtmlError(f"This fit is of a sweep. Give `condition`: {', '.join(hypothesis.model.conditions)}.")
            hypothesis = hypothesis.at(condition_index(hypothesis.model, text(condition)))
        if hypothesis.space and not isinstance(preparation, str):  # Any state is not among those that it reaches.
            hypothesis = replace(hypothesis, space=None)
        filter_pass = FilterPass(hypothesis)
        initial = (
            _labelled(filter_pass, preparation) if isinstance(preparation, str) else _given(filter_pass, preparation)
        )
        self._live = LiveFilter(filter_pass, initial)
        controls = 0 if hypothesis.waveforms is None else hypothesis.waveforms.shape[-1]
        super().__init__(
            self._live.observables(initial.float().numpy()[None])[0], hypothesis.calibration.channels, controls
        )

    def advance(self, samples: Floats, drive: Floats | None) -> Floats:
        return self._live.observables(self._live.advance(samples, drive))


def _labelled(filter_pass: FilterPass, label: str) -> Tensor:
    known = [*filter_pass.hypothesis.labels.preparations, STEADY]
    spelled = label if label in known else standard_preparation(label)
    if spelled not in known:
        raise QtmlError(f"The model has no preparation `{label}`. Give one of: {', '.join(known[-13:])}.")
    return filter_pass.initial[known.index(spelled)]


def _given(filter_pass: FilterPass, state: Any) -> Tensor:
    """The state when the first sample is recorded, as it is: with no error of preparation."""
    labels = filter_pass.hypothesis.labels
    return torch.linalg.solve(filter_pass.advance, labels.space.vector(given_state(state, labels.dimension)))


def given_state(state: Any, side: int) -> Tensor:
    """The density matrix of a Bloch vector, a ket or a density matrix that a user has given."""
    rho = None
    try:
        given = np.asarray(state.full() if hasattr(state, "full") else state, complex)
    except (TypeError, ValueError):
        given = np.zeros(0)
    if side == 2 and given.shape == (3,):
        rho = bloch_operator(torch.from_numpy(given))
    elif given.shape in ((side,), (side, 1), (side, side)):
        rho = density_matrix(given)
    is_state = rho is not None and torch.allclose(rho, rho.mH, atol=1e-5) and abs(rho.trace() - 1) < 1e-4
    if rho is None or not is_state or torch.linalg.eigvalsh(rho)[0] < -1e-4:
        forms = "a Bloch vector of length up to 1, " * (side == 2)
        raise QtmlError(
            f"Give `preparation` as a label, {forms}or a normalized ket or density matrix of dimension {side}."
        )
    return rho
