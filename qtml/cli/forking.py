"""Starting the other ranks of a fit on the CPU at once.

Lightning starts each as a new program, which takes seconds to import what this one already has.
"""

import os
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any

THREADS = Path("/proc/self/task")
LAUNCHED = ("LOCAL_RANK", "SLURM_NTASKS")  # Someone else starts the ranks.


def fork_ranks(trainer: Mapping[str, Any]) -> None:
    """Return in every rank, with the environment that `torchrun` would give it; or leave it all to Lightning.

    A fork is safe only in a process of one thread, as under OMP_NUM_THREADS=1.
    """
    ranks = trainer["devices"]
    is_plain = trainer["accelerator"] == "cpu" and trainer["num_nodes"] == 1 and trainer["strategy"] in ("auto", "ddp")
    is_safe = THREADS.is_dir() and len(list(THREADS.iterdir())) == 1
    if not (is_plain and is_safe and str(ranks).isdecimal() and int(ranks) > 1) or os.environ.keys() & set(LAUNCHED):
        return
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        os.environ.setdefault("MASTER_PORT", str(probe.getsockname()[1]))
    rank = next((rank for rank in range(1, int(ranks)) if os.fork() == 0), 0)
    os.environ["LOCAL_RANK"] = str(rank)
