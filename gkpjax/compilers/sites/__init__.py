"""What a compiler sees of a circuit: the sites of its code, the limits and the envelope."""
