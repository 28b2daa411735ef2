"""The paper's figures 4 and 7: nested device models against the PINN, self-consistency, and the learned operators."""

from qtml.analysis.figures import consistency_figure, hinton_figure
from qtml.paper.bench import NAMES, Bench, run_predictions, score, true_cross_entropy
from qtml.physics.models.rabi import RabiModel, paper_device
from qtml.runs.device_results import operators_entry
from qtml.runs.plots import BLUE, VERMILION, new_figure


def run(bench: Bench) -> None:
    source = bench.experiment()
    models = {
        "calibrated": RabiModel(**{name: paper_device().values[name] for name in NAMES}, fixed=NAMES, free=["spam"]),
        "{Ω_R, Γ_d, η}": RabiModel(free=["spam"]),
        "{H, L, η}": RabiModel(free=["spam", "operators"]),
        "{H, L, η, γ↑, γ↓}": RabiModel(free=["spam", "operators", "relaxation"]),
    }
    found = {name: bench.fit(model, source, "outcome") for name, model in models.items()}
    found["the same, joint objective"] = bench.fit(models["{H, L, η, γ↑, γ↓}"], source, "joint")
    found["PINN"] = score(run_predictions(bench.best_network("pinn", source)))
    floor = true_cross_entropy(source.data.test)

    figure, ((panel,),) = new_figure(size=(6.2, 2.8))
    for name, each in found.items():
        panel.plot(each["cross_entropy"], name, "o", color=VERMILION if name == "PINN" else BLUE)
    if floor:
        panel.axvline(floor, color="k", linestyle=":", label="true states")
        panel.legend(frameon=False, fontsize="small")
    panel.invert_yaxis()
    panel.grid(axis="y", color="0.92")
    panel.ticklabel_format(axis="x", useOffset=False)
    panel.set_xlabel("test cross entropy")
    bench.draw("models", source.label, figure)

    tables = {name: found[name]["consistency"] for name in ("calibrated", "{H, L, η}", "PINN")}
    bench.draw("models-consistency", source.label, consistency_figure(tables))
    reference = {"true": source.data.device} if source.data.device else {"calibrated": paper_device()}
    learned = {"learned": RabiModel(**found["{H, L, η}"]["values"])}
    operators = {name: operators_entry(model) for name, model in (learned | reference).items()}
    bench.draw("models-operators", source.label, hinton_figure(operators))
    rows = [
        [name, each["cross_entropy"], floor and each["cross_entropy"] - floor, each["consistency"]["epsilon"]]
        for name, each in found.items()
    ]
    bench.write("models", source.label, ["model", "test_cross_entropy", "excess_over_true_states", "epsilon"], rows)
