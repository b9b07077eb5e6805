"""Parallel singularities: how near a configuration is to one, whether a move crosses one, and what the user is told."""
