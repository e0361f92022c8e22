"""Grid states and their phase-space functions."""
