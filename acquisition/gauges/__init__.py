"""Gauges and counters, one module each."""

from acquisition.addresses import parse_address
from acquisition.gauges.base import Gauge
from acquisition.gauges.heidenhain import Heidenhain
from acquisition.gauges.keyboard import Keyboard
from acquisition.gauges.lines import LineStream
from acquisition.gauges.mitutoyo import Mitutoyo
from acquisition.gauges.qsb import Qsb
from acquisition.gauges.sylvac import Sylvac
from acquisition.operator import Operator

_WIRED = {"mitutoyo": Mitutoyo, "sylvac": Sylvac, "heidenhain": Heidenhain, "qsb": Qsb, "lines": LineStream}


def open_gauge(url: str) -> Gauge:
    """The gauge at `url`, to be used in a `with` block. Its `read()` gives a settled reading in mm."""
    return gauge_for(url, Operator(yes=True))


def gauge_for(url: str, operator: Operator) -> Gauge:
    """`open_gauge`, with the operator who types the keyboard's readings."""
    address = parse_address(url, (*_WIRED, "keyboard"), "gauge")
    return Keyboard(address, operator) if address.scheme == "keyboard" else _WIRED[address.scheme](address)  # type: ignore[abstract]
