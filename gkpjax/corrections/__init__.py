"""Error correction between gates."""
