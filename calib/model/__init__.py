"""One model for every machine: chains, closures and their kinematics."""
