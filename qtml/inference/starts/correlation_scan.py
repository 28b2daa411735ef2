"""Starting points for records in the steady state, whose means show nothing: from their autocorrelation."""

import torch
from torch import Tensor

from qtml.inference.starts.scan import Evidence, Scan
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.system import master_equation, steady_state
from qtml.shots.batch import batches
from qtml.shots.shots import Shots

LAGS = 256


class CorrelationScan(Scan):
    """A sample kicks the steady state by C, and the later ones follow that state's master equation.

    The product of two complex samples turns by twice the IQ angle, so the signal's sign stays open.
    """

    def gather(self, shots: Shots) -> None:
        self.bins, self.rows = min(self.bins // 2, LAGS), torch.arange(shots.channels)
        self.products = torch.zeros(self.bins, len(self.turns), dtype=torch.complex64)
        self.pairs = torch.zeros(self.bins)
        for batch in map(
            self.hypothesis.prepared, batches(shots.spread(THRESHOLDS.correlation_bins // (shots.longest + 1) + 1))
        ):
            seen = batch.valid[:, 1:] & (torch.arange(batch.longest) >= self.hypothesis.calibration.skip)
            z = self.by_group(batch.record / batch.dt**0.5)
            z = (z - z[seen].mean(0)) * seen.unsqueeze(-1)
            size = batch.longest + self.bins + 1
            power = (torch.fft.fft(z, size, dim=1) * torch.fft.fft(z.conj(), size, dim=1).conj()).sum(0)
            self.products += torch.fft.ifft(power, dim=0)[1 : self.bins + 1]
            self.pairs += (seen.sum(1, keepdim=True) - torch.arange(1, self.bins + 1)).clamp(min=0).sum(0)

    def evidence(self, points: Tensor) -> Evidence:
        system, widths = self.hypothesis.system(points), torch.tensor(self.hypothesis.calibration.widths)
        steady = steady_state(system, self.hypothesis.rate).unsqueeze(1)
        kicked = (system.measurement @ steady.unsqueeze(-1)).squeeze(-1)
        states = master_equation(
            system._replace(initial=kicked - kicked[..., :1] * steady), self.hypothesis.dt, self.bins
        )
        signals = (states[:, 1:] @ system.measurement[:, None, :, 0].mT).float()  # (points, lags, kick, signal)
        later = self.by_group(signals).mT
        predicted = (self.by_group(later.real) + 1j * self.by_group(later.imag)).diagonal(dim1=-2, dim2=-1)
        overlap = (predicted.conj() * self.products).sum(1)
        power = (predicted.abs().square() * self.pairs[:, None]).sum(1) * widths
        turns, zeros = self.turns & (widths == 2), torch.zeros(len(points), dtype=torch.long)
        explained = torch.where(turns, overlap.abs(), overlap.real.clamp(min=0)).square() / (2 * power + 1e-20)
        halved = torch.where(turns, overlap.sqrt(), 1)
        return Evidence(explained.sum(1).double(), zeros, zeros, halved, torch.zeros_like(halved, dtype=torch.bool))
