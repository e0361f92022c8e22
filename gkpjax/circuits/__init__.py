"""Clifford circuits and their readers. Nothing here knows of GKP codes."""
