"""The cameras whose chips lie side by side in one frame, in STDPSF and hst1pass files."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from epsfastrom.exceptions import InputError


@dataclass(frozen=True)
class Stack:
    """A camera's chips in the stacked frame, and the 1-based fiducials of its library files."""

    instrument: str | None
    step: int
    """Pixels from one chip's corner to the next."""
    chips: dict[str, tuple[int, int]]
    """Each chip's (column, row), in the order of the chips' numbers, from 1."""
    x_nodes: tuple[int, ...] = ()
    y_nodes: tuple[int, ...] = ()

    @property
    def counts(self) -> tuple[int, int]:
        """The number of chips along x and along y."""
        columns, rows = zip(*self.chips.values(), strict=True)
        return max(columns) + 1, max(rows) + 1

    def place(self, number: int) -> tuple[int, int]:
        """A chip's (column, row)."""
        return list(self.chips.values())[number - 1]

    def choose(self, chip: Any) -> int:
        """The number of a chip that is given by its number or its name."""
        for number, name in enumerate(self.chips, 1):
            spellings = (name, name.removeprefix("NRC"), name.replace("PC1", "PC"))
            if is_chip(chip, number) or (isinstance(chip, str) and chip.upper() in spellings):
                return number
        choices = ", ".join(f"{number} ({name})" for number, name in enumerate(self.chips, 1))
        problem = "choose one with chip=" if chip is None else f"there is no chip {chip!r}"
        raise InputError(f"the file holds the chips {choices}; {problem}")


def is_chip(chip: Any, number: int) -> bool:
    """Whether ``chip`` is that whole number."""
    return isinstance(chip, Integral) and not isinstance(chip, bool) and chip == number


_WFPC2_NODES = (50, 425, 800, 850, 1225, 1600)
_NIRCAM_NODES = tuple(2048 * k + node for k in range(4) for node in (1, 512, 1024, 1536, 2048))

WFPC2 = Stack(
    "WFPC2",
    800,
    {"PC1": (0, 0), "WF2": (1, 0), "WF3": (1, 1), "WF4": (0, 1)},
    _WFPC2_NODES,
    _WFPC2_NODES,
)
# In ACS and UVIS files SCI,1 is CCD 2. The UVIS step is 2048 although its chips have 2051 rows.
TWO_CCDS = Stack(None, 2048, {"CCD2": (0, 0), "CCD1": (0, 1)})
STACKS = (
    WFPC2,
    Stack(
        "ACS/WFC",
        2048,
        {"WFC2": (0, 0), "WFC1": (0, 1)},
        (0, 512, 1024, 1536, 2168, 2800, 3192, 3584, 4096),
        (0, 512, 1024, 1536, 2048, 2048, 2560, 3072, 3584, 4096),
    ),
    Stack(
        "WFC3/UVIS",
        2048,
        {"UVIS2": (0, 0), "UVIS1": (0, 1)},
        (0, 682, 1365, 2048, 2731, 3413, 4096),
        (0, 682, 1365, 2048, 2049, 2731, 3413, 4096),
    ),
    Stack(
        "NIRCAM",
        2048,
        {"NRCA1": (0, 0), "NRCA2": (0, 1), "NRCA3": (1, 0), "NRCA4": (1, 1)}
        | {"NRCB1": (3, 1), "NRCB2": (3, 0), "NRCB3": (2, 1), "NRCB4": (2, 0)},
        _NIRCAM_NODES,
        _NIRCAM_NODES[:10],
    ),
)


def find_stack(x_nodes: Sequence[float], y_nodes: Sequence[float]) -> Stack | None:
    """The camera that a library file's fiducials belong to, or None for a single chip."""
    for stack in STACKS:
        if (stack.x_nodes, stack.y_nodes) == (tuple(x_nodes), tuple(y_nodes)):
            return stack
    half, is_odd = divmod(len(y_nodes), 2)
    seam = tuple(y_nodes[half - 1 : half + 1])
    return TWO_CCDS if not is_odd and seam in ((2048, 2048), (2048, 2049)) else None
