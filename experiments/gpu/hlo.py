"""Read a compiled GPU program, in XLA's text form (HLO), as the kernels that it launches and the bytes that they move.

A kernel reads each operand once and writes each result once. Caches are ignored, and a call to a library such as cuBLAS
counts as one launch.
"""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

_HEADING = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{")
_INSTRUCTION = re.compile(
    r"\s+(?:ROOT )?%(?P<name>\S+) = (?P<type>.*?) (?P<opcode>[a-z][\w-]*)\((?P<operands>[^)]*)\)(?P<attributes>.*)"
)
_ARRAY = re.compile(r"(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")

_BOOKKEEPING = "parameter constant tuple get-tuple-element bitcast after-all add-dependency opt-barrier".split()  # noqa: SIM905
_READS_A_PART = "slice", "dynamic-slice", "gather"
_UPDATE_OPERAND = {"dynamic-update-slice": 1, "scatter": -1}  # these change their first operand in place


class Instruction(NamedTuple):
    name: str
    type: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def arrays(self) -> list[tuple[int, list[int]]]:
        """Of its result: the bits of an entry, and the shape."""
        return [(int(bits or 8), [*map(int, re.findall(r"\d+", shape))]) for bits, shape in _ARRAY.findall(self.type)]

    @property
    def size(self) -> int:
        """Of its result, in bytes."""
        return sum(bits * math.prod(shape) for bits, shape in self.arrays) // 8

    @property
    def is_launched(self) -> bool:
        return self.opcode not in _BOOKKEEPING and not self.opcode.endswith("-done")

    def attribute(self, pattern: str) -> str | None:
        found = re.search(pattern, self.attributes)
        return None if found is None else found[1]

    def called(self, role: str) -> list[str]:
        """The computations that it names in this role, such as `body`."""
        return _NAME.findall(self.attribute(rf"\b{role}=(\{{.*?\}}|\S+)") or "")


Computation = dict[str, Instruction]
ENTRY = ""


def parse(text: str) -> dict[str, Computation]:
    computations: dict[str, Computation] = {}
    current: Computation = {}
    for line in text.splitlines():
        if heading := _HEADING.fullmatch(line):
            current = computations[ENTRY if heading["entry"] else heading["name"]] = {}
        elif found := _INSTRUCTION.fullmatch(line):
            fields: dict[str, Any] = found.groupdict() | {"operands": _NAME.findall(found["operands"])}
            current[found["name"]] = Instruction(**fields)
    return computations


def _bytes_read(value: Instruction, fused: Computation) -> int:
    """Only the parts that are taken from it; nothing if it is only updated in place."""

    def by_each_user() -> Iterator[int]:
        for user in fused.values():
            if value.name not in user.operands:
                continue
            if user.opcode == "bitcast":
                is_root = not any(user.name in each.operands for each in fused.values())
                yield value.size if is_root else _bytes_read(user, fused)
            elif value.name in user.operands[1:] or user.opcode not in (*_READS_A_PART, *_UPDATE_OPERAND):
                yield value.size
            elif user.opcode in _READS_A_PART:
                yield user.size

    return min(value.size, sum(by_each_user()))


def bytes_moved(kernel: Instruction, beside: Computation, computations: dict[str, Computation]) -> int:
    if kernel.opcode != "fusion":
        # cuBLAS is handed some megabytes of scratch space, as a last result of bytes, and leaves nearly all untouched.
        scratch = re.search(r", s8\[(\d+)\]\S*\)$", kernel.type) if kernel.opcode == "custom-call" else None
        written = kernel.size - (int(scratch[1]) if scratch else 0)
        return written + sum(beside[operand].size for operand in kernel.operands)
    fused, written = computations[kernel.called("calls")[0]], kernel.size
    for each in fused.values():
        if each.opcode in _UPDATE_OPERAND and each.size <= written:
            written -= each.size - fused[each.operands[_UPDATE_OPERAND[each.opcode]]].size
    return written + sum(_bytes_read(each, fused) for each in fused.values() if each.opcode == "parameter")


def float_scatter_adds(computations: dict[str, Computation]) -> list[Instruction]:
    """A GPU adds their terms in no fixed order, so their results can differ from run to run."""
    return [
        each
        for computation in computations.values()
        for each in computation.values()
        if each.opcode == "scatter"
        and re.search(r"\bb?f\d+\[", each.type)
        and any(step.opcode == "add" for step in computations[each.called("to_apply")[0]].values())
    ]
