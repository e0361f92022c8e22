"""The one description of noise: channels, named strengths, and their propagation."""
