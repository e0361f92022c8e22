"""Gaussian operations, envelopes and their metrics."""
