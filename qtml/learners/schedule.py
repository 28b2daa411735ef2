"""The learning rate: one cycle that can be extended, and another rate for a run that resumes."""

import math
from typing import Any

from lightning.pytorch import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import OneCycleLR

from qtml.errors import QtmlError


class OneCycle(OneCycleLR):
    """Resumed in a longer run, it goes on from the same step of the longer cycle."""

    @classmethod
    def over(cls, trainer: Trainer, optimizer: Optimizer, least_steps: int, **shape: Any) -> dict[str, Any]:
        """For `configure_optimizers`: a cycle over all the trainer's steps, with the optimizer's rate as its peak."""
        steps = trainer.estimated_stepping_batches
        if not 0 <= steps < math.inf:
            raise QtmlError("`schedule: one_cycle` must know where training ends. Give `max_epochs` or `max_steps`.")
        cycle = cls(optimizer, optimizer.defaults["lr"], max(int(steps), least_steps), **shape)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]

    def get_lr(self) -> Any:
        if self.last_epoch >= self.total_steps:  # Past its end the rate stays where it is.
            return [group["lr"] for group in self.optimizer.param_groups]
        return super().get_lr()


def scale_learning_rate(checkpoint: dict[str, Any], factor: float) -> None:
    """Change the rates that a checkpoint's optimizers would bring back."""
    for optimizer in checkpoint.get("optimizer_states", []):
        for group in optimizer["param_groups"]:
            for key in group.keys() & {"lr", "initial_lr", "max_lr", "min_lr"}:
                group[key] *= factor
    for scheduler in checkpoint.get("lr_schedulers", []):
        if "base_lrs" in scheduler:
            scheduler["base_lrs"] = [rate * factor for rate in scheduler["base_lrs"]]
