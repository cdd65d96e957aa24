"""The versions that CI tests as the lowest are those that the package declares."""

import re
import tomllib
from pathlib import Path

from packaging.version import Version

ROOT = Path(__file__).parents[1]


def test_every_declared_bound_is_pinned_in_the_lowest_set():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = sum(project["optional-dependencies"].values(), project["dependencies"])
    bounds = dict(line.split(">=") for line in declared if ">=" in line and ";" not in line)
    lowest = (ROOT / ".ci" / "lowest.txt").read_text(encoding="utf-8")
    pins = dict(re.findall(r"^(\S+)==(\S+)", lowest, re.M))
    assert "jax" in bounds
    assert {name: Version(pins[name]) for name in bounds} == {
        name: Version(version) for name, version in bounds.items()
    }
