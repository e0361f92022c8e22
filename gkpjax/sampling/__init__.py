"""Shots through a schedule, their error model, and outer decoders."""
