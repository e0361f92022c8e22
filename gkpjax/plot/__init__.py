"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from .history import history
from .lrb import envelope_metrics, lifetimes, survival
from .phase_space import envelope, lattice, marginal, wigner
from .schedule import schedule
from .timeline import timeline

__all__ = [
    "envelope",
    "envelope_metrics",
    "history",
    "lattice",
    "lifetimes",
    "marginal",
    "schedule",
    "survival",
    "timeline",
    "wigner",
]
