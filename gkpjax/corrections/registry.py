"""The corrections that users choose by name."""

from typing import Any

from ..support.registry import Registry

CORRECTIONS: Registry[Any] = Registry(
    "correction",
    __package__,
    {
        "ideal": ".ideal:Ideal",
        "teleport": ".teleport:Teleport",
        "teleport-likely": ".teleport:TeleportLikely",
        "teleport-matched": ".teleport:TeleportMatched",
        "teleport-matched-likely": ".teleport:TeleportMatchedLikely",
        "steane": ".steane:Steane",
        "sbs": ".sbs:SBs",
    },
)
# The fields that functions, commands, studies and result files take beside a correction's name.
OPTIONS = {
    "ancilla_epsilon": "The envelope of the ancillas.  [default: that of the data]",
    "efficiency": "That of the correction's homodyne detection.  [default: 1]",
    "sbs_rounds": "Rounds in each sBs correction.  [default: one for each generator]",
}
