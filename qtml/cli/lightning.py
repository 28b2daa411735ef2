"""`fit`, `validate`, `test` and `predict`: a LightningCLI whose schema is the constructors' signatures."""

import warnings
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

import qtml
from qtml.callbacks.early_stopping import EarlyStopping
from qtml.cli.parsing import Parser
from qtml.datamodules.base import ShotsDataModule
from qtml.errors import QtmlError
from qtml.learners.base import Learner
from qtml.learners.loading import import_own_classes, load_learner
from qtml.progress import counted
from qtml.runs.folder import LAST, checkpoint_of, find_run, is_run
from qtml.runs.predictions import write_trajectories
from qtml.shots.batch import STATE_BINS, batches
from qtml.tables import text_table
from qtml.trainer.options import TRAINER_DEFAULTS, build_trainer
from qtml.trainer.train import train


class _Parser(Parser, LightningArgumentParser):
    """Lightning's parser, with qtml's errors."""


class _CLI(LightningCLI):
    """Builds only the parser of the command that was asked for, and leaves checkpoints to qtml's own loader."""

    def __init__(self, program: str, arguments: list[str]) -> None:
        self.program, self.command = program, arguments[0]
        super().__init__(
            Learner,
            ShotsDataModule,
            save_config_callback=None,
            seed_everything_default=0,
            subclass_mode_model=True,
            subclass_mode_data=True,
            args=arguments[1:],
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = _Parser(prog=f"{self.program} {self.command}", dump_header=[f"qtml {qtml.__version__}"])
        parser.add_argument("-c", "--config", action="config", help="A YAML file. Later ones layer over earlier ones.")
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults({f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()})
        parser.add_class_arguments(EarlyStopping, "early_stopping")
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint or a run folder, to resume or to use.")
        if self.command == "predict":
            parser.add_argument("--out", type=str | None, help="The file to write; by default RUN/trajectories.h5.")
            parser.add_argument("--overwrite", action="store_true", help="Replace that file if it exists.")

    def _parse_ckpt_path(self) -> None:
        pass

    def _set_seed(self) -> None:
        from lightning.pytorch import seed_everything

        seed = self.config["seed_everything"]
        if seed is not False:
            self.config["seed_everything"] = seed_everything(None if seed is True else seed, verbose=False)

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        """Each command builds its own."""

    def run(self) -> None:
        settings, given = dict(vars(self.config_init["trainer"])), self.config["ckpt_path"]
        if self.command == "fit":
            resume = given and (Path(given) if Path(given).suffix == ".ckpt" else find_run(given) / LAST)
            self.config["ckpt_path"] = None
            config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
            run = train(self.model, self.datamodule, settings, self.config_init["early_stopping"], config, resume)
            if run is not None:
                print(f"\n{run}")
            return
        # With no --ckpt_path, take the run that a config lies in, or else the one run under default_root_dir.
        folders = [Path(path.absolute).parent for path in self.config["config"] or () if path is not None]
        checkpoint = checkpoint_of(given or next(filter(is_run, folders), settings["default_root_dir"]))
        learner = load_learner(checkpoint)
        if self.command == "predict":
            out = self.config["out"] or find_run(checkpoint) / "trajectories.h5"
            _predict(learner, self.datamodule, settings, Path(out), self.config["overwrite"])
            return
        trainer = build_trainer(settings | {"logger": False}, [], [])
        scores = getattr(trainer, self.command)(learner, datamodule=self.datamodule, verbose=False)
        stage = "val" if self.command == "validate" else "test"
        if not len(getattr(self.datamodule, stage)):
            raise QtmlError(f"The `split` leaves no shots to {self.command} on. Give others with --data.split.")
        if trainer.is_global_zero:
            rows = [[name, f"{value:.6g}"] for name, value in scores[0].items()]
            print(text_table([str(checkpoint), ""], rows))


def _predict(learner: Learner, data: ShotsDataModule, settings: dict[str, Any], out: Path, overwrite: bool) -> None:
    """All the shots, in the order of their file, on one device."""
    if out.exists() and any(out.samefile(source) for source in data.source_files() if source.exists()):
        raise QtmlError(f"--out {out} holds the shots. Write somewhere else.")
    data.setup("predict")
    learner.require_shots(data.all)
    alone = {"accelerator": settings["accelerator"], "logger": False}
    device = build_trainer(alone, [], []).strategy.root_device
    learner.to(device)
    with torch.no_grad():
        parts = (
            learner.predict_step(learner.calibrate_batch(batch), 0) for batch in batches(data.all, device, STATE_BINS)
        )
        write_trajectories(
            out, data.all, learner.observable_names(), counted(parts, len(data.all), "Predicting"), overwrite
        )
    print(f"Wrote the trajectories of {len(data.all):,} shots to {out}")


def run(program: str, arguments: list[str]) -> None:
    import_own_classes()  # So that a class can be named without its module.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        cli = _CLI(program, arguments)
    cli.run()
