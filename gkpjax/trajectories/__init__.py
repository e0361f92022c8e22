"""The trajectory engine: points of a positive Wigner function, moved by gates and noise."""
