"""What the PINN gains where the plain qubit is wrong:  python benchmarks/network_gains.py FILE [SHOTS...]

The file holds raw shots, of which the first SHOTS are used. The PINN's held-out readouts are compared, shot by shot,
with those of two device models that are fitted to the same training shots: a plain qubit with SPAM, and the extended
one that calibrated the network.
"""

import sys
import time

from common import quiet_fit

import qtml
from qtml.runs.evaluation import read_evaluation
from qtml.runs.folder import EVALUATION
from qtml.runs.results import Mean

recorded = qtml.load_shots(sys.argv[1])
for count in map(int, sys.argv[2:] or [len(recorded)]):
    shots, began = recorded[:count], time.process_time()
    network = quiet_fit(shots, qtml.PINN.recommended())
    print(f"{len(shots):,} shots, {time.process_time() - began:.0f} s. {network.results['verdict']}", flush=True)
    plain = quiet_fit(shots, qtml.SDELearner(qtml.RabiModel(free=["spam"]), extend=False))
    theirs, own = (read_evaluation(run.folder / EVALUATION)[0].surprise() for run in (plain, network))
    gain = Mean.of(theirs - own)
    print(f"Over the plain qubit: {gain.value:.2e} nats a shot, {gain.value / gain.stderr:.1f} σ", flush=True)
