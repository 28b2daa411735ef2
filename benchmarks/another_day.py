"""Another day's file: trajectory errors before and after `recalibrated`, against the same shots with the old detector.

python benchmarks/another_day.py
"""

import logging
import tempfile
import time

import numpy as np
from lab import Lab

import qtml

LAB = Lab(duration=2.0)
CHANGES = {
    "none": lambda iq: iq,
    "turned by 0.5 rad": lambda iq: iq * np.exp(0.5j),
    "turned by π": lambda iq: -iq,
    "Q reversed, 30% more gain, a new offset": lambda iq: 1.3 * iq.conj() + 0.2 * iq.std(),
}


class Warnings(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += 1


def error(learner, shots, right):
    return np.nanmean(np.square(learner.trajectories(shots) - right).sum(-1))


def measure(learner, arrays):
    right, centre = learner.trajectories(qtml.load_shots(arrays)), arrays["record"].mean()
    for name, change in CHANGES.items():
        shots = qtml.load_shots(arrays | {"record": change(arrays["record"] - centre) + centre})
        logging.getLogger("qtml").handlers = [warnings := Warnings(logging.WARNING)]
        before, start = error(learner, shots, right), time.process_time()
        mended = learner.recalibrated(shots)
        seconds, after = time.process_time() - start, error(mended, shots, right)
        print(f"  {name}: {before:.2f}, then {after:.0e} after {seconds:.1f} s of CPU; {warnings.count} warning(s)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for model, options in ((qtml.SDELearner(), {}), (qtml.PINN.recommended(), {"max_epochs": 12})):
            print(type(model).__name__)
            measure(qtml.fit(LAB.shots(8000), model, root=folder, **options).learner, LAB.shots(4000, seed=1))
