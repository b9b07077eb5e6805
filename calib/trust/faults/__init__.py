"""The faults that leave a pattern in the residuals, such as backlash, drift and cyclic errors.

Each fault is expressed as terms: extra columns of the linearised fit whose coefficients are the fault's size.
`catalogue` turns an error of a joint or an instrument into such terms, and `joints`, `cyclic`, `drift`, `instruments`
and `parameters` list the faults. `smooth` and `missing_geometry` have the errors that resemble them, and `rivals`
weighs the one against the other. diagnosis.py tests the faults, and docs/trust.md lists them.
"""

from collections.abc import Iterator

from calib.trust.faults.catalogue import Fault, FaultCatalogue
from calib.trust.faults.cyclic import cyclic_faults
from calib.trust.faults.drift import drift_faults
from calib.trust.faults.instruments import instrument_faults
from calib.trust.faults.joints import joint_faults
from calib.trust.faults.parameters import parameter_faults

__all__ = ["Fault", "FaultCatalogue", "possible_faults"]


def possible_faults(catalogue: FaultCatalogue) -> Iterator[Fault]:
    """Yield every fault that the catalogue's measurements could show."""
    for faults in (joint_faults, cyclic_faults, drift_faults, instrument_faults, parameter_faults):
        yield from faults(catalogue)
