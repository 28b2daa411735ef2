"""One tiny fit of each shipped kind, through the public interface."""

from contextlib import suppress
from pathlib import Path

import qtml

NETWORK = {"units": 16, "learning_rate": 0.01}
DEVICE = {"omega_r": 5.0, "gamma_d": 2.0, "eta": 0.5}


def qubit():
    return qtml.RabiModel(**DEVICE)


def qutrit():
    return qtml.QutritModel(**DEVICE, leakage=1.0, fixed=["seepage", "leaked_signal"])


# For each kind: the shots that it is fitted to, and its learner. The first two run until they converge.
KINDS = {
    "lab": ("raw", lambda: qtml.SDELearner(qubit())),
    "qutrit": ("qutrit", lambda: qtml.SDELearner(qutrit(), search=False)),
    "adam": ("short", lambda: qtml.SDELearner(qubit(), "outcome", "milstein", "adam", search=False, ensemble=4)),
    "bbnn": ("raw", lambda: qtml.BBNN(**NETWORK)),
    "pinn": (
        "short",
        lambda: qtml.PINN(prediction="likelihood", initialization="backaction", optimizer="soap", **NETWORK),
    ),
    "kraus": ("short", qtml.PINN.recommended),
    "distilled": ("short", lambda: qtml.DistilledLearner("cpu/pinn", qubit(), search=False)),
    "grey_box": ("short", lambda: qtml.GreyBoxLearner(qubit(), hidden_size=16)),
    "loaded": ("short", lambda: qtml.load_learner("cpu/pinn")),  # Which comes back in eval mode.
}
ON_MPS = ("grey_box",)  # It fits a device model by scoring, and then differentiates the filter.


def write_shots():
    defects = qtml.Defects(gain=30.0, offset=5.0, angle=0.7)
    for name, device, bins, flaws in (
        ("short", qubit, 3, None),
        ("raw", qubit, 8, defects),
        ("qutrit", qutrit, 6, None),
    ):
        protocol = qtml.Protocol(max_duration=bins * 0.04)
        qtml.save_shots(qtml.simulate(device(), 1301, protocol, defects=flaws, step=0.004), f"{name}.h5")


def fit(kind, folder, **trainer):
    """Into FOLDER/KIND."""
    shots, learner = KINDS[kind]
    epochs = {} if kind in ("lab", "qutrit") else {"max_epochs": 2}
    with suppress(SystemExit):  # How the other ranks leave a fit.
        qtml.fit(f"{shots}.h5", learner(), root=Path(folder, kind), **epochs, **trainer)
