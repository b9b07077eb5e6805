"""Homing, feeds, G-code modes and compensation on the real LinuxCNC. The scenarios are in files of their own."""

import sys

import pytest

from tests import real_software
from tests.acquisition.runs import linuxcnc_compensation, linuxcnc_scenarios

MODULES = {
    name: module for module in (linuxcnc_scenarios, linuxcnc_compensation) for name in module.SCENARIOS
}


@pytest.mark.slow
@pytest.mark.parametrize("scenario", MODULES)
def test_on_real_linuxcnc(tmp_path, scenario):
    python = ("env", f"PYTHONPATH={real_software.ROOT}", sys.executable)
    real_software.privately(tmp_path, *python, "-m", MODULES[scenario].__name__, scenario)
