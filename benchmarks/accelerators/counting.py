"""Launches, waits for the host and imprecise products, read from a program's text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

KERNELS = ("fusion", "custom-call", "copy", "copy-start")
HEADING = re.compile(r"(ENTRY )?%(\S+) .*\{$")
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\((.*)")
NAME = r"%([\w.-]+)"


@dataclass(frozen=True, order=True)
class Cost:
    launches: int = 0
    waits: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.launches + other.launches, self.waits + other.waits)

    def __mul__(self, times: int) -> "Cost":
        return Cost(self.launches * times, self.waits * times)


# The host reads a flag from the device at each conditional and each test of a loop.
WAIT = Cost(waits=1)


class Instruction(NamedTuple):
    opcode: str
    details: str


class Module:
    """The computations of an optimized HLO module."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if heading := HEADING.match(line):
                instructions = self.computations[heading[2]] = []
                if heading[1]:
                    self.entry = heading[2]
            elif instruction := INSTRUCTION.match(line):
                instructions.append(Instruction(*instruction.groups()))

    def whole_cost(self) -> Cost:
        """With one turn of each outermost loop."""
        return self._computation_cost(self.entry, in_loop=False)

    def trip_cost(self, marker: str) -> Cost:
        """Of one turn of the descent, whose objective is under a `jax.named_scope` of ``marker``.

        The loops over members and over rounds enclose the descent, and the one that measures the
        curvature follows it. So it is the first innermost loop that evaluates the objective.
        """
        descent = None
        loops = self._loops_with(marker, self.computations[self.entry])
        while inner := next(loops, None):
            descent = inner
            loops = self._loops_with(marker, self._called_by(descent))
        if descent is None:
            raise ValueError(f"No loop holds an operation named {marker!r}.")
        return self._loop_cost(descent, in_loop=False)

    def _callees(self, instruction: Instruction) -> list[str]:
        return [name for name in re.findall(NAME, instruction.details) if name in self.computations]

    def _called_by(self, instruction: Instruction) -> list[Instruction]:
        return [each for name in self._callees(instruction) for each in self.computations[name]]

    def _mentions(self, marker: str, instruction: Instruction) -> bool:
        return marker in instruction.details or any(
            self._mentions(marker, each) for each in self._called_by(instruction)
        )

    def _loops_with(self, marker: str, instructions: list[Instruction]) -> Iterator[Instruction]:
        """The outermost loops that mention ``marker``, in the order in which they run."""
        for instruction in instructions:
            if instruction.opcode != "while":
                yield from self._loops_with(marker, self._called_by(instruction))
            elif self._mentions(marker, instruction):
                yield instruction

    def _computation_cost(self, name: str, *, in_loop: bool) -> Cost:
        return sum((self._cost(each, in_loop=in_loop) for each in self.computations[name]), Cost())

    def _cost(self, instruction: Instruction, *, in_loop: bool) -> Cost:
        if instruction.opcode in KERNELS:
            return Cost(launches=1)
        if instruction.opcode == "while":
            return self._loop_cost(instruction, in_loop=in_loop)
        costs = [self._computation_cost(c, in_loop=in_loop) for c in self._callees(instruction)]
        return WAIT + min(costs) if instruction.opcode == "conditional" else sum(costs, Cost())

    def _loop_cost(self, loop: Instruction, *, in_loop: bool) -> Cost:
        def part(role: str) -> Cost:
            name = re.search(f"{role}={NAME}", loop.details)[1]
            return self._computation_cost(name, in_loop=True)

        if fixed := re.search(r'known_trip_count":\{"n":"(\d+)"', loop.details):
            return part("body") * int(fixed[1])
        # An inner loop is there for rare work, so it usually takes no turn.
        return WAIT + part("condition") + (Cost() if in_loop else part("body"))


def reduced_precision_products(stablehlo: str) -> int:
    """The float32 products that a device is allowed to round to TensorFloat-32 or bfloat16."""
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", stablehlo)
    return sum("f32" in product and product.count("HIGHEST") < 2 for product in products)
