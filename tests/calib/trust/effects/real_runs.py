"""The owners' files of the real UR10, as tables of ours."""

import numpy as np
import pandas as pd

import calib


def ur10_table(cases, name="random-poses.csv"):
    saved = calib.read_table(cases / "ur10-tracker" / name)
    joints = np.degrees(saved.loc[:, "shoulder_pan_joint":"wrist_3_joint"].to_numpy(float))
    table = pd.DataFrame(joints, columns=[f"q{n}" for n in range(1, 7)])
    return table.assign(**{axis: saved[f"measurement_{axis}"] for axis in "xyz"})
