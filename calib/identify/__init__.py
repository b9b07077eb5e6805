"""The estimator, and what it learns about each parameter."""
