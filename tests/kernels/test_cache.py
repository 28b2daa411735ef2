"""Machine code on disk is used only while every source that went into it is unchanged."""

import importlib
import sys

import pytest
from numba.core import caching

SOURCES = {
    "constants": "SCALE = 2\n",
    "helper": (
        "from qtml.kernels.runtime import device_function\nfrom toy.constants import SCALE\n"
        "@device_function\ndef scaled(x):\n    return SCALE * x\n"
    ),
    "entry": (
        "from qtml.kernels.runtime import kernel\nfrom toy import (\n    helper,\n)\n"
        "@kernel\ndef run(x):\n    return helper.scaled(x)\n"
    ),
    "unrelated": "",
    "__init__": "",
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes a package with one text replaced, and imports its kernel as a new process would."""
    (tmp_path / "toy").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def install(old="", new="", **sources):
        for name, source in (SOURCES | sources).items():
            (tmp_path / "toy" / f"{name}.py").write_text(source.replace(old, new))
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("toy.entry").run

    yield install
    forget()


@pytest.mark.parametrize(("old", "new", "right"), [("SCALE * x", "SCALE + x", 7), ("SCALE = 2", "SCALE = 3", 15)])
def test_a_changed_helper_or_constant_is_compiled_in(old, new, right, install):
    assert install()(5) == 10
    assert install(old, new)(5) == right


def test_unchanged_sources_are_not_compiled_again(install):
    install()(5)
    run = install(unrelated="OTHER = 1")
    assert run(5) == 10 and run.stats.cache_hits and not run.stats.cache_misses


def test_upgrades_leave_the_files_of_one_version_also_after_a_plain_numba_cache(install, tmp_path):
    plain = SOURCES["entry"].replace("from qtml.kernels.runtime import kernel", "import numba")
    assert install(entry=plain.replace("@kernel", "@numba.njit(cache=True)"))(5) == 10
    for scale in (3, 4):
        assert install("SCALE = 2", f"SCALE = {scale}", entry="\n" * scale + SOURCES["entry"])(5) == 5 * scale
        assert sorted(path.suffix for path in tmp_path.rglob("*.nb?")) == [".nbc", ".nbi"]


def test_with_no_writable_folder_a_kernel_is_compiled_in_memory(install, tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    monkeypatch.setattr(caching.os, "makedirs", refuse)
    assert install()(5) == 10 and not list(tmp_path.rglob("*.nb?"))
