"""The fused GRU against `torch.nn.GRU` with a linear head:  python benchmarks/gru.py

The contenders take turns and each one's best time counts, so that other work on the machine matters less.
"""

import time
from unittest.mock import patch

import torch
from torch import nn

import qtml
from qtml.kernels.gru import decoded_gru, decoded_gru_torch
from qtml.learners.networks import bbnn
from qtml.learners.networks.pinn import PINN
from qtml.physics.models.rabi import paper_device
from qtml.trainer.options import build_trainer

SHOTS, BINS, UNITS, EPOCH_BATCHES = 1024, 200, 16, 8


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def compare(title, fused, plain, bins, rounds, repeats):
    """Each contender returns its time. The fused one is short, so it runs `repeats` times in a round."""
    times = [(min(fused() for _ in range(repeats)), plain()) for _ in range(rounds)]
    fast, slow = map(min, zip(*times, strict=True))
    print(f"{title:<36}{bins / fast / 1e6:>8.2f}{bins / slow / 1e6:>8.2f}{slow / fast:>8.1f}", flush=True)


def loss_and_gradient():
    """Shots of full length, so that skipping the padding gains nothing, and a loss on every state."""
    gru, decode = nn.GRU(2, UNITS, batch_first=True), nn.Linear(UNITS, 3)
    initial, record = torch.randn(SHOTS, UNITS, requires_grad=True), 0.2 * torch.randn(SHOTS, BINS, 2)
    length, target = torch.full((SHOTS,), BINS), torch.randn(SHOTS, BINS + 1, 3)
    later = target[:, 1:].contiguous()

    def fused():
        nn.functional.mse_loss(decoded_gru(gru, decode, initial, record, length), target).backward()

    def plain():
        nn.functional.mse_loss(decode(gru(record, initial[None])[0]), later).backward()

    title = f"Loss and gradient, {SHOTS} × {BINS}"
    compare(title, lambda: seconds(fused), lambda: seconds(plain), SHOTS * BINS, rounds=8, repeats=5)


def epoch(kind, shots):
    """Lightning's whole training loop with the paper's settings: batches, losses, gradients and Adam."""

    class Timed(kind):
        def on_train_epoch_start(self):
            self.started = time.perf_counter()

        def on_train_epoch_end(self):
            self.took = time.perf_counter() - self.started

    def run(function):
        learner, data = Timed(), qtml.ExperimentalDataModule(shots, split=(1, 0, 0), batch_size=SHOTS)
        settings = {"accelerator": "cpu", "max_epochs": 1, "limit_val_batches": 0, "enable_progress_bar": False}
        with patch.object(bbnn, "decoded_gru", function):
            build_trainer(settings | {"logger": False, "enable_checkpointing": False}, [], []).fit(
                learner, datamodule=data
            )
        return learner.took

    title, bins = f"{kind.__name__} epoch, durations 0 to 8 µs", shots.length.sum()
    compare(title, lambda: run(decoded_gru), lambda: run(decoded_gru_torch), bins, rounds=2, repeats=3)


def main():
    torch.manual_seed(0)
    print(f"{f'Million bins a second, {torch.get_num_threads()} threads':<36}{'fused':>8}{'nn.GRU':>8}{'ratio':>8}")
    loss_and_gradient()
    shots = qtml.simulate(paper_device(), EPOCH_BATCHES * SHOTS, step=0.01)
    for kind in (bbnn.BBNN, PINN):
        epoch(kind, shots)


if __name__ == "__main__":
    main()
