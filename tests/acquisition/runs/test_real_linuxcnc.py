"""Homing, feeds, G-code modes, compensation and dynamics on the real LinuxCNC, in scenarios of their own files."""

import sys

import pytest

from tests import real_software
from tests.acquisition.runs import linuxcnc_compensation, linuxcnc_dynamics, linuxcnc_scenarios

MODULES = {
    name: module
    for module in (linuxcnc_scenarios, linuxcnc_compensation, linuxcnc_dynamics)
    for name in module.SCENARIOS
}


@pytest.mark.slow
@pytest.mark.parametrize("scenario", MODULES)
def test_on_real_linuxcnc(tmp_path, scenario):
    python = ("env", f"PYTHONPATH={real_software.ROOT}", sys.executable)
    real_software.privately(tmp_path, *python, "-m", MODULES[scenario].__name__, scenario)
