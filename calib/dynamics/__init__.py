"""Masses, inertias and friction from a log of joints and forces. Inside this package, physics is in SI units."""
