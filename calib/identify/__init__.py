"""The estimator, and what can be said about its result."""
