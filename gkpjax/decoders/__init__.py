"""Logical readout."""
