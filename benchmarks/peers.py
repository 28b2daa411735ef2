"""What qtml's speed is measured against: the plain ways to do the same work, on the paper's device."""

import numpy as np
import torch

OMEGA_R, GAMMA_D, ETA, DT = 1.395, 1.176, 0.1469, 0.04


def eager_milstein(record, initial, projector):
    """The paper's method on complex 2 × 2 matrices in eager torch. Returns a function for the loss and its gradient."""
    x, z = torch.tensor([[0, 1], [1, 0]], dtype=torch.complex64), torch.tensor([[1, 0], [0, -1]], dtype=torch.complex64)
    values = torch.tensor([OMEGA_R, GAMMA_D, ETA], requires_grad=True)

    def trace(matrix):
        return matrix.diagonal(dim1=-2, dim2=-1).sum(-1).real[:, None, None]

    def run():
        h, jump, rho = values[0] / 2 * x, (values[1] / 2).sqrt() * z, initial
        channels = [(values[2] / 2).sqrt() * phase * jump for phase in (1, -1j)]
        for increment in record.unbind(1):
            images = [c @ rho + rho @ c.mH for c in channels]
            means = [trace(image) for image in images]
            b = [image - mean * rho for image, mean in zip(images, means, strict=True)]
            dw = [increment[:, q, None, None] - mean * DT for q, mean in enumerate(means)]
            drift = -1j * (h @ rho - rho @ h) + jump @ rho @ jump.mH - (jump.mH @ jump @ rho + rho @ jump.mH @ jump) / 2
            kick = b[0] * dw[0] + b[1] * dw[1]
            step = drift * DT + kick
            for q, c in enumerate(channels):
                direction = (dw[q] * kick - b[q] * DT) / 2
                turned = c @ direction + direction @ c.mH
                step = step + turned - trace(turned) * rho - means[q] * direction
            rho = rho + step
        loss = -trace(projector @ rho).clamp(min=1e-6).log().mean()
        return loss.item(), torch.autograd.grad(loss, values)[0].numpy()

    return run


def jax_filter(record, initial, effect, powers):
    """The exact filter under `jax.jit` over `lax.scan`. Returns functions for the gradient of the joint loss: with
    respect to the three parameters, and with respect to given matrices."""
    import jax
    import jax.numpy as jnp

    u, initial, effect = jnp.asarray(record.transpose(1, 0, 2) / DT**0.5), jnp.asarray(initial), jnp.asarray(effect)
    raises = [
        np.array([[tuple(np.subtract(p, r)) == unit for r in powers] for p in powers]) for unit in ((1, 0), (0, 1))
    ]

    def maps_of(values):
        omega_r, gamma_d, eta = values
        g = jnp.array([[0, 0, 0, 0], [0, -gamma_d, 0, 0], [0, 0, -gamma_d, -omega_r], [0, 0, omega_r, 0]])
        c_i = jnp.array([[0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]])
        c_q = jnp.array([[0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
        couplings = jnp.sqrt(eta * gamma_d * DT) * (jnp.kron(raises[0], c_i) + jnp.kron(raises[1], c_q))
        return jax.scipy.linalg.expm(jnp.kron(jnp.eye(len(powers)), g * DT) + couplings)[:, :4].reshape(-1, 4, 4)

    def loss_of(maps, u):
        def step(v, x):
            hermite = [jnp.ones_like(x), x, x * x - 1, x * (x * x - 3)]
            features = jnp.stack([hermite[a][:, 0] * hermite[b][:, 1] for a, b in powers], axis=1)
            w = ((features @ maps.reshape(-1, 16)).reshape(-1, 4, 4) * v[:, None]).sum(-1)
            return w / w[:, :1], jnp.log(w[:, 0]).sum()

        final, logs = jax.lax.scan(step, initial, u)
        return -(logs.sum() + jnp.log((effect * final).sum(1)).sum())

    values = jnp.array([OMEGA_R, GAMMA_D, ETA])
    whole, loop = jax.jit(jax.value_and_grad(lambda p, u: loss_of(maps_of(p), u))), jax.jit(jax.value_and_grad(loss_of))
    maps = maps_of(values)
    return lambda: np.asarray(whole(values, u)[1]), lambda: np.asarray(loop(maps, u)[1])


def dynamiqs_simulation(shots):
    import dynamiqs as dq
    import jax

    jump, keys = np.sqrt(GAMMA_D / 4) * dq.sigmaz(), jax.random.split(jax.random.key(0), shots)
    task = (OMEGA_R / 2 * dq.sigmax(), [jump, -1j * jump], [ETA, ETA], dq.basis_dm(2, 0), np.arange(201) * DT, keys)
    return lambda: dq.dsmesolve(*task, method=dq.method.Rouchon1(dt=0.001)).measurements.block_until_ready()


def _qutip_solver(**options):
    import qutip

    jump = np.sqrt(GAMMA_D / 2) * qutip.sigmaz()
    monitored = [np.sqrt(ETA / 2) * phase * jump for phase in (1, -1j)]
    options |= {"progress_bar": ""}
    return qutip.SMESolver(
        OMEGA_R / 2 * qutip.sigmax(), monitored, False, c_ops=[np.sqrt(1 - ETA) * jump], options=options
    )


def qutip_simulation(shots, cores):
    import qutip

    solver = _qutip_solver(method="rouchon", dt=0.001, store_measurement=True, map="parallel", num_cpus=cores)
    return lambda: solver.run(qutip.fock_dm(2, 0), np.arange(201) * DT, ntraj=shots, seeds=0)


def qutip_filtering(records):
    import qutip

    def run():
        for solver, record in zip(solvers, records, strict=True):
            solver.run_from_experiment(qutip.fock_dm(2, 0), np.arange(201) * DT, record.T / DT, measurement=True)

    solvers = [_qutip_solver(method="milstein", dt=DT) for _ in records]
    return run
