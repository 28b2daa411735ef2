"""Where the shipped configs are: inside an installed package, and beside the package in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs" / "lab.yaml").is_file() else _PACKAGE.parent / "configs"
