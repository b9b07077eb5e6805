"""The options that take one of a few fixed words.

They are `Literal` types, so that editors offer the words and type checkers refuse any other. The command line
imports this module as it starts, so it must not import anything slow. Some choices name the entries of a
registry, such as the controllers' formats; a test keeps those in step.
"""

from typing import Literal

FrameChoice = Literal["fit", "base"]
EstimatorName = Literal["gauss-markov", "ols"]
DecimalMark = Literal[".", ","]
GlobalSearch = Literal["de", "pso", "ga"]
PathSearchName = Literal["cbpso", "pso", "ga", "de"]
FrictionModel = Literal["direction", "stribeck"]
PriorityScheme = Literal["weighted", "chiaverini", "nakamura"]
PlanCriterion = Literal["tool", "o1", "o2", "o3", "o4", "o5"]
ResidualAxis = Literal["joint", "pose", "time"]
Verdict = Literal["good", "weak", "rejected"]
JoinMethod = Literal["row", "time"]

MeasurementType = Literal[
    "leg-image", "leg-gauge", "span", "orientation", "pose", "position", "distance", "probe", "encoders"
]
ControllerFormat = Literal["klipper", "marlin", "reprapfirmware", "linuxcnc", "fluidnc", "grblhal"]
ImportFormat = Literal[ControllerFormat, "urdf", "ur"]
ExportFormat = Literal[ControllerFormat, "urdf", "ur", "mjcf", "json", "c-header", "structured-text"]

DEFAULT_MESH = "default"  # the name under which Klipper saves a bed mesh unless it is given another
