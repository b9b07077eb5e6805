"""Score the error bars and the bound on the orientation on simulated agile eyes, for docs/pointing.md."""

import numpy as np
from scipy.spatial.transform import Rotation

import calib
from tests.simulate_pointing import ANGLES, EYE, Eye, machine_of, read_angles

RUNS = 30


def random_frames(rng):
    """Return rotations of the instrument and the marker at which the instrument's pitch stays clear of ±90°."""
    while True:
        frames = Rotation.random(2, random_state=rng)
        if abs((frames[0] * frames[1]).as_euler("xyz", degrees=True)[1]) < 40:
            return frames


def main():
    machine = machine_of(EYE)
    for names in (ANGLES, ANGLES[:2], ANGLES[1:]):
        for frame in ("base", "fit"):
            scores, within, good = [], [], 0
            for seed in range(RUNS):
                rng = np.random.default_rng(seed)
                eye, frames = Eye(rng), random_frames(rng) if frame == "fit" else None
                result = calib.fit(
                    machine, read_angles(*eye.sample(rng, 40), rng, names, frames), frame=frame
                )
                scores += list((result.parameters["value"] - eye.values) / result.parameters["std"])
                new = read_angles(*eye.sample(rng, 300), rng)
                within.append(calib.check(result, new, new_setup=True)["bound"]["within"])
                good += result.verdict == "good"
            print(
                f"| {', '.join(names)} | `{frame}` | {np.sqrt(np.mean(np.square(scores))):.2f} | "
                f"{np.mean(within):.1%} | {min(within):.1%} | {good} |"
            )


if __name__ == "__main__":
    main()
