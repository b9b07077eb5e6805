"""Motion controllers behind one small interface, one module each."""

from acquisition.addresses import parse_address
from acquisition.controllers.base import Controller
from acquisition.controllers.grbl import Grbl
from acquisition.controllers.klipper import Klipper
from acquisition.controllers.linuxcnc import Linuxcnc
from acquisition.controllers.manual import Manual
from acquisition.controllers.marlin import Marlin
from acquisition.controllers.pi import Pi
from acquisition.controllers.reprapfirmware import RepRapFirmware
from acquisition.controllers.virtual import Virtual
from acquisition.operator import Operator
from calib.model.machine import Machine

DRIVERS: dict[str, type[Controller]] = {
    "marlin": Marlin,
    "reprapfirmware": RepRapFirmware,
    "klipper": Klipper,
    "grbl": Grbl,
    "linuxcnc": Linuxcnc,
    "pi": Pi,
    "manual": Manual,
    "virtual": Virtual,
}


def controller_for(url: str, machine: Machine, operator: Operator) -> Controller:
    """The controller at `url`, not yet connected: a `with` block connects it."""
    address = parse_address(url, DRIVERS, "controller")
    return DRIVERS[address.scheme](address, machine, operator)
