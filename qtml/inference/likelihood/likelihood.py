"""The likelihood of shots under a hypothesis, with each shot's score."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.caching import built_once
from qtml.errors import QtmlError
from qtml.inference.likelihood.conditions import by_condition, gathered, local_names, rows_by_condition
from qtml.inference.likelihood.filter_pass import FilterPass, Scored, Target, unobserving
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.live import LONGEST_SWEPT, long_states
from qtml.inference.likelihood.marginalize import Marginal
from qtml.inference.likelihood.states import filtered_states, observables_of
from qtml.inference.terms.apparatus import acting, drift_shapes
from qtml.inference.terms.base import AsVariance, OverTheAcquisition, indices_of
from qtml.inference.terms.kinds import kind_of
from qtml.labels import STEADY
from qtml.physics.models.swept import SweptModel
from qtml.physics.sweep import outcome_probability
from qtml.shots.batch import Batch, batches
from qtml.shots.shots import Shots

Array = NDArray[np.float64]


class Totals(NamedTuple):
    """Sums over shots.

    Attributes:
        information: Fisher's, as the scatter of the shots' scores about their mean.
    """

    shots: float
    log_likelihood: float
    score: Array
    information: Array

    @classmethod
    def unpack(cls, gram: Array) -> "Totals":
        """From Σ r rᵀ, where r = (1, log-likelihood, score) for each shot. That adds up across batches and ranks."""
        shots, score = float(gram[0, 0]), gram[0, 2:]
        return cls(shots, float(gram[0, 1]), score, gram[2:, 2:] - np.outer(score, score) / (shots + 1))

    def of(self, columns: Sequence[int]) -> "Totals":
        """For some of the numbers alone."""
        return self._replace(score=self.score[list(columns)], information=self.information[np.ix_(columns, columns)])

    def with_known(self, hypothesis: Hypothesis, names: Sequence[str]) -> "Totals":
        """With the priors: the values that were measured elsewhere, and the weak ones of some terms."""
        log_likelihood, score, information = self[1:]
        kinds = {name: kind for name in hypothesis.apparatus.numbers if (kind := kind_of(name))}
        widths = {kind: kind.prior_width(hypothesis) for kind in set(kinds.values())}
        precision = np.array([widths[kinds[name]] ** -2 if name in kinds else 0.0 for name in names])
        point = np.array([hypothesis.apparatus.numbers.get(name, 0.0) for name in names])
        log_likelihood, score = log_likelihood - float(precision @ point**2) / 2, score - precision * point
        information = information + np.diag(precision)
        for known in hypothesis.known:
            slope = np.array([known.slopes.get(name, 0.0) for name in names]) / known.stderr
            pull = known.pull(hypothesis.numbers())
            log_likelihood, score = log_likelihood - pull**2 / 2, score - pull * slope
            information = information + np.outer(slope, slope)
        return Totals(self.shots, log_likelihood, score, information)


class Outcome(NamedTuple):
    """What a hypothesis says of each shot.

    Attributes:
        probability: Of the observed outcome; 1 for a shot with no readout, (shots,).
        record: log p(record), as a density of the recorded samples, (shots,).
        rejected: How many bins were wild, (shots,).
        final: The filter's last state, (shots, D).
    """

    probability: Tensor
    record: Tensor
    rejected: Tensor
    final: Tensor


class Likelihood:
    """Takes batches as they were recorded, and gives scores for the numbers in `free`.

    It averages over what is random in a shot, and takes the record's leading bins as given: see `unscored`. That of a
    sweep hands each condition's shots to a likelihood of their own. `for_sums` is as in `FilterPass`.
    """

    def __init__(self, hypothesis: Hypothesis, free: Sequence[str] = (), for_sums: bool = False) -> None:
        self.hypothesis, self.free, self.for_sums = hypothesis, list(free), for_sums
        self.is_swept = isinstance(hypothesis.model, SweptModel)
        drifts = acting(OverTheAcquisition, free)
        self._drifts = {i: indices_of(name)[0] for i, name in enumerate(free) if name in drifts}
        # A drift's score is that of a constant change, times the shape.
        self._filtered = [drifts[name].constant(name) if name in drifts else name for name in free]

    @property
    @built_once
    def marginal(self) -> Marginal:
        """On first use, so that a pass which is replayed from a journal builds nothing."""
        varied = [kind.varied(name) for name, kind in acting(AsVariance, self.free).items()]
        scattered = [name for name in varied if name in self.hypothesis.model.parameters]  # Their variances need them.
        names = list(dict.fromkeys(self._filtered + scattered))
        return Marginal(FilterPass(self.hypothesis, names, for_sums=self.for_sums))

    @property
    def filter_pass(self) -> FilterPass:
        return self.marginal.centre

    @built_once
    def _of_condition(self, condition: int) -> tuple["Likelihood", dict[int, str]]:
        assert isinstance(self.hypothesis.model, SweptModel)
        names = local_names(self.hypothesis.model, condition, self.free)
        return Likelihood(self.hypothesis.at(condition), list(dict.fromkeys(names.values())), self.for_sums), names

    def parts(self, batch: Batch) -> Iterator["Part"]:
        """Of a sweep: each condition's likelihood, with its shots."""
        model = self.hypothesis.model
        assert isinstance(model, SweptModel)
        for condition, rows in rows_by_condition(model, batch.shots) if len(batch) else [(0, batch.index)]:
            yield Part(*self._of_condition(condition), rows, batch.select(rows))

    def prepared(self, batches: Iterable[Batch]) -> Iterator[tuple["Likelihood", Batch]]:
        """The batches as the filter takes them, condition by condition, each with the likelihood that applies."""
        for batch in batches:
            parts = [(part.likelihood, part.batch) for part in self.parts(batch)] if self.is_swept else [(self, batch)]
            yield from ((own, own.hypothesis.prepared(part)) for own, part in parts)

    def over_time(self, batch: Batch, find: Callable[["Likelihood", Batch], Tensor]) -> Tensor:
        """What `find` gives for each shot and time, under each shot's own condition."""
        if not self.is_swept:
            return find(self, batch)
        return gathered([(part.rows, find(part.likelihood, part.batch)) for part in self.parts(batch)], held=True)

    def unscored(self, batch: Batch) -> Tensor:
        """How many leading bins of each shot are taken as given. For a piece of a record, those of the piece before."""
        calibration, labels = self.hypothesis.calibration, batch.shots.preparations
        overlaps = [batch.shots.overlap // calibration.rebin * (label == STEADY) for label in labels]
        return batch.length.new_tensor(overlaps)[batch.preparation].clamp(min=calibration.unscored)

    def _run(self, batch: Batch, target: Target, scores: bool) -> Scored:
        whole = self.marginal.run(batch, target, scores)
        if not (self.hypothesis.calibration.unscored or batch.shots.overlap) or target == "outcome":
            return whole
        given = self.marginal.run(replace(batch, length=batch.length.minimum(self.unscored(batch))), "record", scores)
        return Scored(
            whole.log - given.log, whole.values.sub_(given.values) if scores else whole.values, whole.rejected
        )

    def evaluate(self, batch: Batch, every_bin: bool = False) -> Outcome:
        """Filter a batch. The results come back on the CPU. With `every_bin`, no observed bin is taken as given."""
        if self.is_swept:
            found = [(part.rows, part.likelihood.evaluate(part.batch, every_bin)) for part in self.parts(batch)]
            return Outcome(*(gathered([(rows, each[i]) for rows, each in found]) for i in range(len(Outcome._fields))))
        prepared = self.hypothesis.prepared(batch)
        record, final, rejected = (self.marginal.run if every_bin else self._run)(prepared, "record", scores=False)
        effect, final = self.filter_pass.effects.T[:, self.filter_pass.rows(prepared)[1].cpu()].T, final.double().T
        return Outcome(outcome_probability(effect, final).clamp(max=1), record, rejected, final)

    def states(self, batch: Batch) -> Tensor:
        """The filter's own states v after each sample, (shots, samples + 1, D)."""
        filtered = long_states if batch.longest > LONGEST_SWEPT else filtered_states
        return self.over_time(batch, lambda own, part: filtered(own.filter_pass, part))

    def trajectories(self, batch: Batch) -> Tensor:
        """What those states stand for, (shots, samples + 1, observables)."""
        return self.over_time(batch, lambda own, part: observables_of(own.filter_pass, own.states(part)))

    def scores(self, batch: Batch, target: Target) -> Tensor:
        """For each shot: 1, its log-likelihood, and its score for each free number. (shots, 2 + free), float64."""
        if self.is_swept:
            table = torch.zeros(len(batch), 2 + len(self.free), dtype=torch.float64, device="cpu")
            for own, names, shots, part in self.parts(batch):
                columns = [0, 1, *(2 + own.free.index(name) for name in names.values())]
                table[torch.from_numpy(shots)[:, None], [0, 1, *(2 + i for i in names)]] = own.scores(part, target)[
                    :, columns
                ]
            return table
        log, scores, _ = self._run(self.hypothesis.prepared(batch), target, scores=bool(self.free))
        rows = log.new_empty(2 + len(self.free), len(batch))
        rows[0], rows[1] = 1, log
        places = torch.tensor(list(map(self.filter_pass.free.index, self._filtered)), dtype=torch.long, device="cpu")
        rows[2:] = scores.index_select(0, places)
        if self._drifts:
            position, ks = self.hypothesis.apparatus.position(batch.shots), sorted(set(self._drifts.values()))
            assert position is not None, "A drift is fitted only to the data set that it belongs to."
            shapes, values = dict(zip(ks, drift_shapes(ks, position), strict=True)), rows.numpy()
            for i, k in self._drifts.items():
                values[2 + i] *= shapes[k]
        return rows.T

    def totals(self, batches: Iterable[Batch], target: Target) -> Totals:
        """Of the shots alone, without what is `known`. A fit takes a `score_pass` instead, which ranks can share."""
        tables = (self.scores(batch, target) for batch in batches)
        return Totals.unpack(torch.stack([rows.T @ rows for rows in tables]).sum(0).numpy())


class Part(NamedTuple):
    """One condition: its likelihood, its names for the sweep's free numbers by their place, and its shots."""

    likelihood: Likelihood
    names: dict[int, str]
    rows: NDArray[np.int64]
    batch: Batch


def master_equation_probability(hypothesis: Hypothesis, shots: Shots) -> Array:
    """The probability of each observed outcome when the record is ignored."""
    columns = shots.length, shots.preparation_index, shots.axis_index, shots.outcome
    settings = np.array([*columns, *(x for x in (shots.waveform, shots.condition_index) if x is not None)])
    settings = settings.astype(np.int64) - settings.min(1, keepdims=True, initial=0)
    keys = np.ravel_multi_index(tuple(settings), settings.max(1, initial=0) + 1)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)  # Each setting is worked out once.
    probability = np.empty(len(first))
    for own, parts in by_condition(hypothesis, list(batches(shots[first]))):
        filter_pass = unobserving(own)
        for batch in parts:
            probability[batch.index] = filter_pass.run(own.prepared(batch), "outcome", scores=False).log.exp().numpy()
    return probability[which]


def require_readout(target: str, has_readout: bool) -> None:
    if target not in ("outcome", "record", "joint"):
        raise QtmlError(f"`objective` is {target!r}. Choose outcome, record or joint.")
    if target == "outcome" and not has_readout:
        raise QtmlError("The shots have no final readout, which `objective: outcome` needs. Use `objective: record`.")
