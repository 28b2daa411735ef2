"""Are the true parameters found, from the default start, for many devices and from raw records?

python benchmarks/recovery.py [floors] [devices] [raw]
"""

import sys
from itertools import product

import numpy as np
from common import column, digitiser, failed, fit, pulls

import qtml
from qtml.physics.models.rabi import paper_device


def line(label, results):
    shown = " ".join(f"{pull:+5.2f}" for pull in pulls(results))
    relative = " ".join(f"{x:5.2f}" for x in 100 * column(results, "stderr") / column(results, "true"))
    return f"{label:<34} pulls {shown}   errors % {relative}   failed checks: {', '.join(failed(results)) or 'none'}"


def floors():
    """The trajectory error of each filter at the true parameters."""
    for dt in (0.04, 0.2):
        shots = qtml.simulate(paper_device(), 20_000, qtml.Protocol(dt=dt))
        for scheme in ("exact", "milstein"):
            found = qtml.filter_shots(paper_device(), shots, scheme)
            error = np.square(found[np.isfinite(found[..., 0])] - shots.truth.states).sum(1).mean()
            print(f"dt {dt}, {scheme}: trajectory error {error:.2e}")


def devices():
    """As many training shots as configs/sde.yaml has."""
    for seed, (omega_r, eta) in enumerate(product((0.3, 5.0, 15.0), (0.05, 0.9))):
        shots = qtml.simulate(qtml.RabiModel(omega_r, 1.176, eta), 133_333, seed=seed, trajectories=0)
        print(line(f"omega_r {omega_r}, eta {eta}", fit(shots)), flush=True)


def raw():
    second = (qtml.RabiModel(9.0, 4.0, 0.55), qtml.Protocol(dt=0.016, max_duration=2.0))
    for first_seed, (device, protocol) in zip((10, 20), ((paper_device(), qtml.Protocol()), second), strict=True):
        clean = fit(qtml.simulate(device, 150_000, protocol, seed=first_seed, trajectories=0))
        print(device, protocol.dt, line("\nclean", clean), flush=True)
        for seed, lag_one in enumerate((0.03, 0.33, 0.6), first_seed + 1):
            defects = digitiser(lag_one, protocol.dt)
            found = fit(qtml.simulate(device, 150_000, protocol, defects=defects, seed=seed, trajectories=0))
            ratio, detector = column(found, "stderr") / column(clean, "stderr"), found["detector"]
            about = f"order {detector.order}, skip {detector.skip}, delay {detector.delay[0] * 1e3:.1f} ns"
            print(line(f"lag-1 {lag_one}", found), f"\n    errors / clean {np.round(ratio, 2)}, {about}", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("floors", "devices", "raw"):
        {"floors": floors, "devices": devices, "raw": raw}[part]()
