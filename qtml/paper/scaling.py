"""The paper's figure 5: cross entropy against the size of the training set."""

from qtml.paper.bench import Bench, true_cross_entropy
from qtml.physics.models.rabi import RabiModel
from qtml.runs.plots import new_figure


def run(bench: Bench) -> None:
    source, model = bench.experiment(), RabiModel(free=["spam", "operators"])
    most = len(source.data.train)
    sizes = [size for size in ((1000, 4000, 16_000, 64_000, 256_000) if bench.full else (500,)) if size < most]
    curves: dict[str, list[float]] = {
        name: [] for name in ("BBNN", "PINN", "SDE {H, L, η}, outcome", "SDE {H, L, η}, joint")
    }
    for size in (*sizes, None):
        networks = [
            bench.best_network(name, source, size).results["cross_entropy"]["test"] for name in ("bbnn", "pinn")
        ]
        fits = [bench.fit(model, source, target, train_shots=size)["cross_entropy"] for target in ("outcome", "joint")]
        for curve, value in zip(curves.values(), networks + fits, strict=True):
            curve.append(value)

    floor = true_cross_entropy(source.data.test)
    figure, ((panel,),) = new_figure(size=(5.4, 3.6))
    for name, curve in curves.items():
        panel.plot([*sizes, most], [value - (floor or 0) for value in curve], "o-", markersize=4, label=name)
    panel.set(xscale="log", yscale="log" if floor else "linear", xlabel="training shots")
    panel.set_ylabel("test cross entropy" + ", less the true states'" * bool(floor))
    panel.legend(frameon=False, fontsize="small")
    bench.draw("scaling", source.label, figure)
    rows = [
        [name, size, value, floor and value - floor]
        for name, curve in curves.items()
        for size, value in zip([*sizes, most], curve, strict=True)
    ]
    bench.write(
        "scaling", source.label, ["learner", "training_shots", "test_cross_entropy", "excess_over_true_states"], rows
    )
