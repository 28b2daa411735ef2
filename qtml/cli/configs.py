"""`qtml configs`: write the shipped configs, for people without a checkout."""

import argparse
from pathlib import Path

from qtml.atomic import write_text
from qtml.errors import QtmlError
from qtml.shipped import CONFIGS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="Where to write them.")
    parser.add_argument("--overwrite", action="store_true", help="Replace configs that differ from the shipped ones.")


def run(arguments: argparse.Namespace) -> None:
    folder = arguments.folder.expanduser()
    sources = {folder / source.relative_to(CONFIGS): source for source in sorted(CONFIGS.rglob("*.yaml"))}
    pending = {t: s for t, s in sources.items() if not t.is_file() or t.read_bytes() != s.read_bytes()}
    changed = [str(target) for target in pending if target.exists()]
    if changed and not arguments.overwrite:
        raise QtmlError(f"{', '.join(changed)} would be overwritten. Choose another folder, or pass --overwrite.")
    for target, source in pending.items():
        write_text(target, source.read_text(encoding="utf-8"))
    print("\n".join(map(str, sources)))
