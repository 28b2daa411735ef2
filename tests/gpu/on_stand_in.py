"""Fits on the stand-in GPU, into the current folder: python -m tests.gpu.on_stand_in 0|1"""

import os
import sys
from functools import partial
from unittest.mock import patch

import torch
import torch.distributed as dist
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torchmetrics import Metric

import qtml
from tests.gpu.fits import KINDS, ON_MPS, fit
from tests.gpu.stand_in import DEVICE, OnDevice, state


class StandIn(Accelerator):
    parse_devices = staticmethod(int)
    get_parallel_devices = staticmethod(lambda count: [DEVICE] * count)
    auto_device_count = staticmethod(lambda: 2)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "standin")

    def setup_device(self, device):
        pass

    def teardown(self):
        pass


def for_nccl(x):
    if not isinstance(x, OnDevice) or not x.is_contiguous():
        raise RuntimeError("NCCL takes only contiguous tensors on the device.")
    return x.host


class TwoRanks(DDPStrategy):
    """NCCL's rules, with gloo as the carrier."""

    def setup_distributed(self):
        self.set_world_ranks()
        if dist.is_initialized():
            return
        dist.init_process_group("gloo", rank=self.global_rank, world_size=self.world_size)
        reduce, gather = dist.all_reduce, dist.all_gather
        dist.all_reduce = lambda x, *more, **options: reduce(for_nccl(x), *more, **options)
        dist.all_gather = lambda xs, x, *more, **options: gather([*map(for_nccl, xs)], for_nccl(x), *more, **options)
        torch._C._get_accelerator = lambda: torch.device("cpu")

    def configure_ddp(self):
        """DDP's compiled reducer cannot take a subclass of Tensor, so hooks average the gradients."""

        def average(parameter):
            dist.all_reduce(parameter.grad)
            parameter.grad /= self.world_size

        for parameter in self.model.parameters():
            if parameter.requires_grad:
                parameter.register_post_accumulate_grad_hook(average)


def fit_all(kinds, folder, strategy, devices):
    for kind in kinds:
        before = state.operations
        fit(kind, folder, accelerator=StandIn(), strategy=strategy(), devices=devices)
        print(f"{folder}/{kind} ran {state.operations - before} operations", flush=True)


@torch.no_grad()
@torch.backends.cudnn.flags(allow_tf32=False)  # Outside a fit, the precision is the caller's to choose.
def decode_a_long_record():
    """Longer than cuDNN takes at once."""
    parts = [torch.nn.GRU(2, 4, batch_first=True), torch.nn.Linear(4, 3), torch.zeros(1, 4), torch.randn(1, 65_540, 2)]
    parts.append(torch.tensor([65_540]))
    expected = parts[1](parts[0](parts[3], parts[2][None])[0])
    found = qtml.decoded_gru(*(part.to(DEVICE) for part in parts)).cpu()
    print("long record differs by", float((found[:, 1:] - expected).abs().max()))


def main(rank):
    """Two processes share out the fits on one rank, and then do each fit together."""
    if rank == 1:
        decode_a_long_record()
    torch.set_float32_matmul_precision("high")  # TF32, as in NVIDIA's containers.
    alone = partial(SingleDeviceStrategy, DEVICE)
    fit_all(list(KINDS)[rank::2], "one", alone, 1)
    if rank == 1:
        with patch.object(state, "mps", True), patch.object(Metric, "to", lambda self, *_: self):
            fit_all(ON_MPS, "mps", alone, 1)  # On a device called mps, qtml itself keeps its metrics on the CPU.
    os.environ.update(LOCAL_RANK=str(rank), NODE_RANK="0", WORLD_SIZE="2")
    fit_all(KINDS, "two", TwoRanks, 2)


if __name__ == "__main__":
    main(int(sys.argv[1]))
