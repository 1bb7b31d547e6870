"""Adds to a wheel what `make wheel` has built ahead. Any other build is pure Python, and needs no compiler."""

import os
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Prebuilt(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        folder = os.environ.get("PRISM_RESILIENCE_PREBUILT")
        if folder and version != "editable":
            build_data["force_include"][folder] = "prism_resilience"
            # The kernels are machine code, and are named by the bytecode of this version of Python.
            build_data["pure_python"] = False
            build_data["infer_tag"] = True
