"""What a search maximises over, and so what is taken out of a template's error."""

from typing import Literal, get_args

Maximize = Literal["none", "phase", "frequency", "amplitudes", "fstat"]
"""What an overlap is maximised over."""
MAXIMIZE: tuple[Maximize, ...] = get_args(Maximize)
WITH_AMPLITUDES = ("amplitudes", "fstat")
"""The modes that take the template's best amplitudes and polarisation."""
OVER_FREQUENCY = ("frequency", "fstat")
"""The modes that take its best frequency."""


def phase_part(maximize: Maximize) -> Literal["none", "phase", "frequency"]:
    """The mode that does the same with the phases, and leaves the amplitudes out."""
    return "phase" if maximize == "amplitudes" else "frequency" if maximize == "fstat" else maximize
