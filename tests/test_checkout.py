"""A checkout works where symbolic links do not, as on Windows."""

from qtml.shipped import CONFIGS


def test_the_configs_are_real_files_and_nothing_is_a_link(root):
    assert CONFIGS.samefile(root / "configs") and (CONFIGS / "paper" / "sde.yaml").is_file()
    paths = [path for name in ("configs", "qtml") for path in (root / name, *(root / name).rglob("*"))]
    assert not [path for path in paths if path.is_symlink()]
