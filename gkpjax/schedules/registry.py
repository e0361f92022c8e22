"""The named choices of a schedule and of its predictions."""

CORRECT_AFTER = {
    "gates": "both modes after each two-qubit gate",
    "rounds": "after each layer that measures, the other modes that are used again",
}
NOISE_AFTER = {"steps": "each step", "layers": "each TICK, or each layer of gates without them"}
