"""The named choices of a benchmark."""

METHODS = {
    "auto": "the first of these that can",
    "sum": "exact, for Gaussian noise and no correction",
    "integral": "for teleportation and ideal correction",
    "trajectories": "for anything",
}
