"""The kernels use names that Numba does not promise. pyproject.toml bounds it at the last version that passed this."""

import re
import tomllib
from importlib import import_module
from importlib.metadata import version

import numpy as np
import pytest
from packaging.requirements import Requirement

from qtml.kernels import runtime

USED = {
    "numba.core.cgutils": ["alloca_once", "get_or_insert_function"],
    "numba.core.codegen": ["get_host_cpu_features"],
    "numba.core.config": ["CPU_FEATURES"],
    "numba.core.event": ["Listener", "register"],
    "numba.core.typing.templates": ["AbstractTemplate", "infer_global", "signature"],
}


def test_the_names_exist_and_no_other_module_of_the_core_is_used(root):
    assert not [(module, name) for module in USED for name in USED[module] if not hasattr(import_module(module), name)]
    assert hasattr(import_module("numba.core.cgutils").Structure, "_getvalue")
    source = "\n".join(path.read_text(encoding="utf-8") for path in (root / "qtml").rglob("*.py"))
    for module, names in re.findall(r"from (numba\.core\S*) import (.+)", source):
        assert all(name in USED.get(module, ()) or f"{module}.{name}" in USED for name in names.split(", "))


def test_a_lean_kernel_has_no_memory_management():
    def tail(values):
        return values[1:]

    with pytest.raises(Exception, match="Only accept returning of array passed into the function"):
        runtime.lean_kernel(tail)(np.zeros(3))


@pytest.mark.parametrize("library", ["numba", "llvmlite", "jsonargparse"])
def test_the_next_minor_version_is_not_allowed_untested(library, root):
    declared = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    (allowed,) = (each.specifier for each in map(Requirement, declared) if each.name == library)
    major, minor = re.search(rf"^{library}==(\d+)\.(\d+)", (root / "constraints.txt").read_text(), re.M).groups()
    assert version(library) in allowed and f"{major}.{int(minor) + 1}" not in allowed
