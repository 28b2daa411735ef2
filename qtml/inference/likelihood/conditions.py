"""The shots and the numbers of a sweep, condition by condition."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.errors import QtmlError
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.terms.base import BetweenConditions
from qtml.inference.terms.kinds import kind_of
from qtml.physics.models.swept import SweptModel
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots


def condition_index(model: SweptModel, label: str) -> int:
    if label not in model.conditions:
        raise QtmlError(f"The fit has no condition `{label}`. It has: {', '.join(model.conditions)}.")
    return model.conditions.index(label)


def rows_by_condition(model: SweptModel, shots: Shots) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """The index of each of the model's conditions that these shots have, and which shots those are."""
    if shots.condition_index is None:
        raise QtmlError(
            f"The fit has one {' and '.join(model.vary)} for each condition, and these shots have no `condition`. "
            f"Give them one of: {', '.join(model.conditions)}."
        )
    for index in np.unique(shots.condition_index):
        yield condition_index(model, shots.conditions[index]), np.flatnonzero(shots.condition_index == index)


def by_condition(hypothesis: Hypothesis, batches: Iterable[Batch]) -> Iterator[tuple[Hypothesis, Iterable[Batch]]]:
    """Each condition's own hypothesis with its part of the batches; with no sweep, all as they are."""
    if not isinstance(hypothesis.model, SweptModel):
        yield hypothesis, batches
        return
    parts: dict[int, list[Batch]] = {}
    for batch in batches:
        for condition, rows in rows_by_condition(hypothesis.model, batch.shots):
            parts.setdefault(condition, []).append(batch.select(rows))
    yield from ((hypothesis.at(condition), part) for condition, part in parts.items())


def local_names(model: SweptModel, condition: int, names: Sequence[str]) -> dict[int, str]:
    """For the place of each of these numbers that acts on one condition, its name in that condition's hypothesis."""
    own = {here: name for name, here in model.names_at(model.conditions[condition]).items()}
    found: dict[int, str] = {}
    for i, name in enumerate(names):
        if isinstance(kind := kind_of(name), BetweenConditions):
            its_condition, other = kind.target(name)
            found |= {i: other} if its_condition == condition else {}
        elif name in own or name not in model.parameters:
            found[i] = own.get(name, name)
    return found


def gathered(parts: Sequence[tuple[NDArray[np.int64], Tensor]], held: bool = False) -> Tensor:
    """Rows of the conditions as one tensor. Their second axis is filled up with zeros, or `held` at its last entry."""
    first, longest = parts[0][1], max(part.shape[1:] for _, part in parts)
    whole = first.new_zeros(sum(len(rows) for rows, _ in parts), *longest)
    for rows, part in parts:
        index = torch.from_numpy(rows).to(part.device)
        if held:
            whole[index] = part[:, -1:]
        (whole[:, : part.shape[1]] if part.ndim > 1 else whole)[index] = part
    return whole
