"""Gaussian operations, channels, envelopes and their metrics."""
