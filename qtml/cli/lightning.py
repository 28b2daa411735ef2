"""`fit`, `validate`, `test` and `predict`: a LightningCLI whose schema is the constructors' signatures."""

import logging
import warnings
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

import qtml
from qtml.callbacks.early_stopping import EarlyStopping
from qtml.cli.forking import fork_ranks
from qtml.cli.parsing import YAML_WITH_CALLBACKS, Parser
from qtml.cli.stored_config import stored_config
from qtml.datamodules.base import ShotsDataModule
from qtml.errors import QtmlError
from qtml.learners.base import Learner
from qtml.learners.hardware import weights_within_memory
from qtml.learners.loading import import_own_classes, load_learner, start_from
from qtml.runs.folder import checkpoint_of, find_run, is_run, resume_point, saved_nothing
from qtml.tables import text_table
from qtml.trainer.config import as_config
from qtml.trainer.optimizers import use_optimizers
from qtml.trainer.options import TRAINER_DEFAULTS, quieten
from qtml.trainer.pretraining import Pretraining, pretrain
from qtml.trainer.scoring import predict, score
from qtml.trainer.train import train

log = logging.getLogger(__name__)

# Trainer's own annotation of these reaches the parser with float first, which turns 1 batch into 100% of them.
LIMITS = ("limit_train_batches", "limit_val_batches", "limit_test_batches", "limit_predict_batches")


class _Parser(Parser, LightningArgumentParser):
    """Lightning's parser, with qtml's errors."""


class _CLI(LightningCLI):
    """Builds only the parser of the command that was asked for, and leaves checkpoints to qtml's own loader."""

    def __init__(self, program: str, arguments: list[str]) -> None:
        self.program, self.command, self.options = program, arguments[0], arguments[1:]
        super().__init__(
            Learner,
            ShotsDataModule,
            save_config_callback=None,
            seed_everything_default=0,
            args=self._stored_options() + self.options,
            run=False,  # Lightning then reads no checkpoint, and so imports no class that one names.
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def _given(self, *names: str) -> str | None:
        """The value of one of these options, or of a key below one, if the command line has it."""
        for option, following in zip(self.options, [*self.options[1:], ""], strict=False):
            name, equals, value = option.partition("=")
            if name.partition(".")[0] in names:
                return value if equals else following
        return None

    def _stored_options(self) -> list[str]:
        """With --ckpt_path and no --config, the run's own config lies under the command line."""
        checkpoint = self._given("--ckpt_path")
        if not checkpoint or self._given("--config", "-c") is not None:
            return []
        needed = {"--model", "--data"} if self.command == "fit" else {"--data"}
        if needed <= {option.partition("=")[0] for option in self.options}:
            return []
        config = stored_config(checkpoint, None if self.command == "fit" else ["seed_everything", "data"])
        return ["--config", config] if config else []

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        header = [f"qtml {qtml.__version__}"]
        parser = _Parser(prog=f"{self.program} {self.command}", dump_header=header, parser_mode=YAML_WITH_CALLBACKS)
        parser.add_argument("-c", "--config", action="config", help="A YAML file. Later ones layer over earlier ones.")
        return parser

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(
            Trainer, "trainer", skip=set(LIMITS), fail_untyped=False, instantiate=False, sub_configs=True
        )
        for name in LIMITS:
            parser.add_argument(f"--trainer.{name}", type=int | float | None, help="How many batches, or what share.")
        parser.set_defaults({f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()})
        needs_model = self.command == "fit" and self._given("--init_from") is None
        parser.add_lightning_class_args(Learner, "model", subclass_mode=True, required=needs_model)
        parser.add_lightning_class_args(ShotsDataModule, "data", subclass_mode=True)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(EarlyStopping, "early_stopping")
        parser.add_class_arguments(Pretraining, "pretrain")
        parser.add_optimizer_args()
        parser.add_lr_scheduler_args()
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint or a run folder, to resume or to use.")
        parser.add_argument("--init_from", type=str | None, help="A run whose weights a new fit starts from.")
        if self.command == "predict":
            parser.add_argument("--out", type=str | None, help="The file to write; by default RUN/trajectories.h5.")
            parser.add_argument("--overwrite", action="store_true", help="Replace that file if it exists.")
            parser.add_argument("--recalibrate", action="store_true", help="Calibrate the detector on these shots.")

    def instantiate_classes(self) -> None:
        if self.command == "fit":
            fork_ranks(self.config["trainer"])
        with weights_within_memory():
            super().instantiate_classes()

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        """Each command builds its own."""

    def run(self) -> None:
        settings = dict(vars(self.config_init["trainer"]))
        settings["default_root_dir"] = settings["default_root_dir"] or "."
        if self.command == "fit":
            self._fit(settings)
        else:
            self._use(settings)

    def _checkpoint(self, root: str) -> str | None:
        """`--ckpt_path`, where `best` and `last` mean those of the one run under `root`."""
        given = self.config["ckpt_path"]
        if given in ("best", "last") and not Path(given).exists():
            return str(find_run(root, or_begun=True) / "checkpoints" / f"{given}.ckpt")
        return given

    def _fit(self, settings: dict[str, Any]) -> None:
        resume, source = resume_point(self._checkpoint(settings["default_root_dir"])), self.config["init_from"]
        self.config["ckpt_path"] = None
        config, learner = yaml.safe_load(self.parser.dump(self.config, skip_unset=False)), self.model
        if learner is None:
            learner = load_learner(source)
            config["model"] = as_config(learner.saved_recipe())
        starts_anew = not resume or saved_nothing(resume)
        if source and starts_anew:
            start_from(learner, source)
        elif self.config_init["pretrain"].shots and starts_anew:
            pretrain(learner, self.datamodule, self.config_init["pretrain"], settings)
        use_optimizers(learner, config.get("optimizer"), config.get("lr_scheduler"))
        run = train(learner, self.datamodule, settings, self.config_init["early_stopping"], config, resume)
        if run is not None:
            print(f"\n{run}")

    def _use(self, settings: dict[str, Any]) -> None:
        """With no --ckpt_path, take the run that a config lies in, or else the one run under default_root_dir."""
        root = settings["default_root_dir"]
        folders = [Path(path.absolute).parent for path in self.config["config"] or () if path is not None]
        checkpoint = checkpoint_of(self._checkpoint(root) or next(filter(is_run, folders), root))
        learner = load_learner(checkpoint)
        self._refuse_what_cannot_act(learner, checkpoint)
        if self.command == "predict":
            out = Path(self.config["out"] or find_run(checkpoint) / "trajectories.h5").expanduser()
            if self.config["recalibrate"]:
                self.datamodule.setup_for(learner, None)
                learner = learner.recalibrated(self.datamodule.all)
            count = predict(learner, self.datamodule, settings, out, self.config["overwrite"])
            print(f"Wrote the trajectories of {count:,} shots to {out}")
        elif (scores := score(self.command, learner, self.datamodule, settings)) is not None:
            print(text_table([str(checkpoint), ""], [[name, f"{value:.6g}"] for name, value in scores.items()]))

    def _refuse_what_cannot_act(self, learner: Learner, checkpoint: Path) -> None:
        for name in ("--optimizer", "--lr_scheduler", "--init_from", "--pretrain"):
            if self._given(name) is not None:
                raise QtmlError(f"{name} is for `fit`. Name the run to {self.command} with --ckpt_path.")
        if self.model is None or self.model.saved_recipe() == learner.saved_recipe():
            return
        if self._given("--model") is not None:
            raise QtmlError(
                f"`{self.command}` uses the learner as it is in {checkpoint}, and --model describes another. "
                "Leave --model out, or name that learner's run with --ckpt_path."
            )
        log.warning("The config's `model` is not used: the learner is the one in %s.", checkpoint)


def run(program: str, arguments: list[str]) -> None:
    import_own_classes()  # So that a class can be named without its module.
    quieten()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        cli = _CLI(program, arguments)
    cli.run()
