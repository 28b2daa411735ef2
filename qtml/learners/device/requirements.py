"""The options and callbacks of a Trainer that mean nothing to Fisher scoring."""

from lightning.pytorch import Trainer, callbacks

from qtml.errors import QtmlError

FOR_GRADIENTS = (
    callbacks.BaseFinetuning,
    callbacks.BatchSizeFinder,
    callbacks.GradientAccumulationScheduler,
    callbacks.LearningRateFinder,
    callbacks.LearningRateMonitor,
    callbacks.ModelPruning,
    callbacks.SpikeDetection,
    callbacks.StochasticWeightAveraging,
    callbacks.WeightAveraging,
)


def no_gradient_steps(what: str) -> QtmlError:
    return QtmlError(
        f"{what} is for steps along a gradient, and Fisher scoring takes one Newton step for each pass over the shots. "
        "Leave it out, or use `optimizer: adam`."
    )


def require_whole_passes(trainer: Trainer) -> None:
    """Raise if the Trainer would leave out training shots, or act on gradients and learning rates."""
    share = trainer.limit_train_batches
    if not getattr(trainer, "fast_dev_run", False) and not (isinstance(share, float) and share == 1):
        raise QtmlError(
            "Fisher scoring's result and errors are those of all the training shots, so it takes neither "
            "`limit_train_batches` nor `overfit_batches`. To fit fewer shots, give `data.train_shots`."
        )
    if isinstance(trainer.val_check_interval, float):  # A share of an epoch, whose steps are not known beforehand.
        trainer.val_check_interval = 1.0
    for callback in getattr(trainer, "callbacks", ()):
        if isinstance(callback, FOR_GRADIENTS):
            raise no_gradient_steps(type(callback).__name__)
