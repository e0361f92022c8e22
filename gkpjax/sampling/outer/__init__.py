"""Decoders of the outer code: from detection events to flips of the observables."""
