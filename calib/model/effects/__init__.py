"""Effects: what a machine does beyond its rigid geometry, such as backlash, sag and thermal growth.

A joint's *true value* is its reading plus the errors of its effects. `Kinematics` knows only true values, and `Effects`
converts between the two. `kinds` has the formula of each effect, `conditions` what they depend on besides the
configuration, `loads` the forces of gravity, and `effects_file` their form in a machine file.
"""

from calib.model.effects.conditions import Conditions
from calib.model.effects.machine_effects import Effects

__all__ = ["Conditions", "Effects"]
