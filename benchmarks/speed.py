"""qtml against its peers, as ratios from one run. Needs the extra `peers`, and a quiet machine.

python benchmarks/speed.py [simulation] [gradient] [filtering] [general]
"""

import sys
import time

import numpy as np
import peers
import torch

import qtml
from qtml.detector.calibration import Calibration
from qtml.inference.likelihood.differentiable import Differentiable
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.kernels.runtime import kernel
from qtml.kernels.simd import LANES, STEPS, load_tile, store_tile
from qtml.kernels.sweep import sweep
from qtml.kernels.threads import run_threads
from qtml.physics.models.rabi import paper_device
from qtml.physics.operators import to_matrix
from qtml.physics.sweep import Objective
from qtml.shots.batch import Batch

DEVICE, EIGHT_US, CORES = paper_device(), qtml.Protocol(min_duration=8.0), torch.get_num_threads()


def seconds(work, repeats):
    """The best of several runs, after one that compiles."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def show(work, against, ratio, detail=""):
    print(f"{work:<44} {against:<30} {ratio:>9,.3g} ×   {detail}", flush=True)


@kernel
def _multiply_add(thread, threads, memory, steps):
    a, b = load_tile(memory, 2 * thread * STEPS), load_tile(memory, 2 * thread * STEPS + STEPS)
    for _ in range(steps):
        a, b = a * 0.999 + 0.001, b * 0.999 + 0.001
    store_tile(memory, 2 * thread * STEPS, a + b)


def fma_peak():
    """Fused multiply-adds a second on all cores, with nothing to load: the better of this loop and `sgemm`."""
    memory, steps = np.ones((CORES, 2 * STEPS, LANES), np.float32), 5_000_000
    loop = CORES * steps * 2 * STEPS * LANES / seconds(lambda: run_threads(_multiply_add, CORES, memory, steps), 5)
    return max(loop, sgemm_rate())


def sgemm_rate():
    a = torch.randn(1536, 1536)
    return 1536**3 / seconds(lambda: a @ a, 5)


def eager_milstein_seconds(batch, likelihood):
    preparation, readout = likelihood.filter_pass.rows(batch)
    ends = (
        to_matrix(v).to(torch.complex64)
        for v in (likelihood.filter_pass.initial[preparation], 2 * likelihood.filter_pass.effects[readout])
    )
    return seconds(peers.eager_milstein(batch.record, *ends), 2)


def gradient():
    """Loss and gradient of 1,024 shots of 200 bins."""
    batch = Batch.of(qtml.simulate(DEVICE, 1024, EIGHT_US))
    hypothesis, bins = Hypothesis(DEVICE, Calibration.identity(2), 0.04), 1024 * 200
    likelihood, losses = Likelihood(hypothesis, DEVICE.free), Differentiable(hypothesis, DEVICE.free)
    preparation, readout = likelihood.filter_pass.rows(batch)
    initial, effect = (
        likelihood.filter_pass.initial[preparation].float(),
        likelihood.filter_pass.effects[readout].float(),
    )
    values = torch.tensor(hypothesis.vector(DEVICE.free))[None].requires_grad_()

    def whole():
        return torch.autograd.grad(-losses.log_likelihood(values, batch, "joint").sum(), values)[0][0].numpy()

    def loop():
        return sweep(likelihood.filter_pass.filter, batch.records, initial, Objective(1.0, effect)).d_maps.sum(0)

    ours = {"from parameters": seconds(whole, 200), "from the matrices": seconds(loop, 200)}
    eager, peak = eager_milstein_seconds(batch, likelihood), fma_peak()
    theirs = peers.jax_filter(batch.record.numpy(), initial.numpy(), effect.numpy(), hypothesis.expansion.powers)
    np.testing.assert_allclose(whole(), theirs[0](), rtol=2e-3, atol=0.05)
    show(
        "SDE loss and gradient, from parameters",
        "eager Milstein",
        eager / ours["from parameters"],
        f"{bins / eager / 1e6:.2f} M bins/s",
    )
    for (name, own), peer in zip(ours.items(), theirs, strict=True):
        other = seconds(peer, 20)
        show(
            f"SDE loss and gradient, {name}",
            "jax.jit",
            other / own,
            f"{bins / own / 1e6:.0f} against {bins / other / 1e6:.1f} M bins/s",
        )
    # For each bin: the features, each entry of the support forward and backward, and three 4 × 4 products.
    work = 9 + 2 * int(likelihood.filter_pass.filter.support.sum()) + 3 * 16
    share = work * bins / ours["from the matrices"] / peak
    print(f"  {work} multiply-adds a bin: {share:.0%} of the peak, {2 * peak / 1e9:.0f} GFLOPS")


def simulation():
    """8 µs at 1 ns. QuTiP forks, so it goes before anything has started threads of JAX."""
    rates = {"QuTiP, all cores": 24 / seconds(peers.qutip_simulation(24, CORES), 1)}
    own = 16_384 / seconds(lambda: qtml.simulate(DEVICE, 16_384, EIGHT_US, trajectories=0), 3)
    rates["dynamiqs"] = 1024 / seconds(peers.dynamiqs_simulation(1024), 2)
    for name, rate in rates.items():
        show("Simulation at 1 ns", name, own / rate, f"{own:,.0f} against {rate:,.0f} shots/s")


def filtering():
    shots = qtml.simulate(DEVICE, 20_000, EIGHT_US, step=0.04, trajectories=0)
    own = len(shots) / seconds(lambda: qtml.filter_shots(DEVICE, shots), 3)
    work, began = peers.qutip_filtering(shots[:40].record.astype(float)), time.perf_counter()
    work()
    rate = 40 / (time.perf_counter() - began)
    show("Filtering given records", "QuTiP run_from_experiment", own / rate, f"{own:,.0f} against {rate:,.0f} shots/s")


def general():
    """Each shot's score, beyond a qubit: three matrix products for each bin."""
    peak, protocol = sgemm_rate(), qtml.Protocol(min_duration=2.0, max_duration=2.0)
    shots = qtml.simulate(DEVICE, 2048, protocol, step=0.04)
    for model in (qtml.QutritModel(1.4, 1.2, 0.15), qtml.CavityModel(fock_states=3), qtml.CavityModel(fock_states=4)):
        likelihood = Likelihood(Hypothesis(model, Calibration.identity(2), 0.04), model.free)
        rate = 2048 * 50 / seconds(lambda likelihood=likelihood: likelihood.scores(Batch.of(shots), "joint"), 3)
        dimension, share = (
            likelihood.hypothesis.labels.dimension,
            3 * likelihood.filter_pass.filter.maps.numel() * rate / peak,
        )
        show(
            f"Scores at Hilbert dimension {dimension}",
            f"sgemm, {2 * peak / 1e9:.0f} GFLOPS",
            share,
            f"{rate / 1e6:.2f} M bins/s",
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulation, gradient, filtering, general)}
    for name in sys.argv[1:] or parts:
        parts[name]()
