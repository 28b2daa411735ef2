"""`Pass`: one trip through some shots, which is all that a fit asks of whoever runs it.

The steps of a fit are generators. Each yields the pass that it needs and is sent that pass's sums, so a step calls
another with `yield from`. `run_steps` drives them in a plain loop, and `DeviceFit` one pass at a time.
"""

import logging
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.thresholds import THRESHOLDS
from qtml.kernels.threads import one_blas_thread, run_threads, thread_count
from qtml.progress import working_on
from qtml.shots.batch import PASS_BINS, Batch, IndexBatches
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)

NUMERICAL = (np.linalg.LinAlgError, torch.linalg.LinAlgError, ArithmeticError)
BREAKDOWNS = (QtmlError, *NUMERICAL)  # All the ways in which a trial of absurd values can end.

LEAST_THREAD_BINS = 400_000  # With fewer for each, threads would mostly wait for Python.

Result = TypeVar("Result")
Sums = tuple[NDArray[np.float64], ...]


@dataclass(frozen=True, eq=False)
class Pass:
    """Arrays that are to be added up over some shots, in float64.

    Attributes:
        purpose: In a few words, for the user.
        summands: Gives those arrays for each of some batches. Several threads may call it at once. With none, the pass
            only announces work that needs no sums, and that every rank does for itself.
        detail: Whatever else the sums depend on, beside the hypothesis and the shots.
        on_device: Whether it runs on the Trainer's device. Passes over samples are faster on the CPU.
        loss: −log-likelihood for each shot, from the sums, if they hold it.
    """

    purpose: str
    hypothesis: Hypothesis
    shots: Shots
    summands: Callable[[Iterator[Batch]], Iterable[Sequence[Any]]] | None = None
    detail: str = ""
    on_device: bool = False
    loss: Callable[[Sums], float] | None = None

    def __len__(self) -> int:
        return len(self.shots)


class Decision(NamedTuple):
    """An entry of the fit's log. A warning is also repeated beside the result."""

    text: str
    is_warning: bool = False

    def announce(self) -> None:
        log.log(logging.WARNING if self.is_warning else logging.INFO, "%s", self.text)


Steps = Generator[Pass | Decision, Any, Result]


class Worker:
    """Adds up passes. This is the one place where ranks share work, and the threads of each rank.

    Each takes one stretch of every batch. Whole stretches keep the cores far busier than single operations do.

    Args:
        gather: Gives every rank the list of what each has passed to it.
    """

    def __init__(
        self,
        device: torch.device | str = "cpu",
        rank: int = 0,
        ranks: int = 1,
        gather: Callable[[Any], list[Any]] = lambda own: [own],
    ) -> None:
        self.device, self.rank, self.ranks, self.gather = device, rank, ranks, gather
        self._sample: tuple[Shots, dict[Any, list[Batch]]] | None = None  # A climb goes through one many times.

    def sums_of(self, wanted: Pass) -> Sums | QtmlError:
        """The same on all ranks, to the last bit, so that all decide alike. If one fails, all get its error."""
        own: Sums | QtmlError
        try:
            with numerical_failures(), one_blas_thread():
                own = self._own_sums(wanted)
        except QtmlError as error:
            own = error
        tasks, shares = zip(*self.gather(((wanted.purpose, wanted.detail, len(wanted)), own)), strict=True)
        if len(set(tasks)) > 1:
            raise QtmlError(
                "The ranks have rounded differently, and now ask for different passes. Give all of them one kind of "
                "processor and the same number of threads."
            )
        failure = next((share for share in shares if isinstance(share, QtmlError)), None)
        return failure or _added(share for share in shares if share)

    def _own_sums(self, wanted: Pass) -> Sums:
        if (summands := wanted.summands) is None:
            return ()
        shots, device = wanted.shots, torch.device(self.device if wanted.on_device else "cpu")
        threads = thread_count(len(shots))
        if device.type != "cpu" or shots.length.sum() < LEAST_THREAD_BINS * threads * self.ranks:
            threads = 1  # The kernels then share out their blocks themselves.
        if self._sample is None or self._sample[0] is not shots:
            self._sample = (shots, {}) if len(shots) <= THRESHOLDS.refine_shots[0] else None
        sums: list[Sums] = [()] * threads
        has_failed = threading.Event()

        def add_up(thread: int, threads: int) -> None:
            batches = (batch.to(device) for batch in self._batches(shots, thread, threads))
            try:
                sums[thread] = _added(summands(takewhile(lambda _: not has_failed.is_set(), batches)))
            except BaseException:
                has_failed.set()
                raise

        run_threads(add_up, threads)
        return _added(own for own in sums if own)

    def _batches(self, shots: Shots, thread: int, threads: int) -> Iterable[Batch]:
        place, places = self.rank * threads + thread, self.ranks * threads
        indices = (np.array_split(whole, places)[place] for whole in IndexBatches(shots, bins=PASS_BINS * places))
        batches = (Batch.of(shots, index) for index in indices if len(index))
        if self._sample is None:
            return batches
        if (place, places) not in self._sample[1]:
            self._sample[1][place, places] = list(batches)
        return self._sample[1][place, places]


def _added(summands: Iterable[Sequence[Any]]) -> Sums:
    """In C's order, as a journal gives them back. Another would round the next step differently."""
    total: Sums = ()
    for summand in summands:
        arrays = tuple(np.asarray(x.cpu() if isinstance(x, torch.Tensor) else x, np.float64, "C") for x in summand)
        total = tuple(np.asarray(a + b) for a, b in zip(total, arrays, strict=True)) if total else arrays
    return total


def send(steps: Steps[Any], sums: Sums | QtmlError | None) -> Pass | Decision:
    """Let the steps go on to what they yield next. A pass that failed raises its error in the step that wanted it."""
    try:
        with one_blas_thread():
            return steps.throw(sums) if isinstance(sums, QtmlError) else steps.send(sums)
    except NUMERICAL as error:
        raise _breakdown(error) from error


def run_steps(steps: Steps[Result], device: torch.device | str = "cpu") -> Result:
    """Take all the passes that the steps ask for, in this process, and return their result."""
    worker, sums = Worker(device), None
    while True:
        try:
            wanted = send(steps, sums)
        except StopIteration as end:
            return end.value
        if isinstance(wanted, Decision):
            wanted.announce()
            sums = None
        else:
            working_on(f"A pass for the {wanted.purpose}")
            sums = worker.sums_of(wanted)


def reason_of(error: BaseException) -> str:
    """Its first sentence, without the advice, for a step that goes on after it."""
    return str(error).partition(". ")[0].removesuffix(".")


@contextmanager
def numerical_failures() -> Iterator[None]:
    """Records that the model cannot describe at all end in singular matrices or overflow. That is bad input."""
    try:
        yield
    except NUMERICAL as error:
        raise _breakdown(error) from error


def _breakdown(error: BaseException) -> QtmlError:
    return QtmlError(
        f"The fit broke down numerically ({error}), so the records are far from what the model describes. "
        "Look at them with `qtml inspect`, and check `dt`, the channels and the model's starting values."
    )
