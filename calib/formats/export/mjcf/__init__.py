"""Exporting any machine, closed loops included, in MJCF, the format of the simulator MuJoCo."""
