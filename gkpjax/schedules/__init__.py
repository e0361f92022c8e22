"""Compiled circuits: the type, its file, and predictions."""
