"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from .lrb import envelope_metrics, lifetimes, survival

__all__ = ["envelope_metrics", "lifetimes", "survival"]
