"""The filter's loop over time, and the reverse loop that gives its gradients."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from dswtorch.filters.fused.expression import Expression, Scalar, gradient, symbols
from dswtorch.filters.fused.step import Structure, step


class Operand(NamedTuple):
    """A tensor (B | 1, T | 1, *shape) that the kernel reads."""

    name: str
    shape: tuple[int, ...]
    per_step: bool
    needs_gradient: bool


class Port(NamedTuple):
    """The scalars that a loop reads from one array or writes to it.

    "step" is one row a step, "once" one row a sequence, and "tape" the loops' own record of the
    beliefs, stored lane by lane.
    """

    scalars: Sequence[Any]
    layout: Literal["step", "once", "tape"]


class Carried(NamedTuple):
    """A symbol that is `first` in the first step, and in each later one the `next` of the last."""

    symbol: Expression
    first: Scalar
    next: Scalar


class Loop(NamedTuple):
    """A loop over time. Its arrays are those of `reads`, then those of `writes`."""

    reads: list[Port]
    writes: list[Port]
    carried: list[Carried]
    backwards: bool


def _flat(*arrays: Any) -> list[Any]:
    return [scalar for array in arrays for scalar in np.ravel(np.array(array, dtype=object))]


class Trace:
    """One step, traced on symbols. The first two operands are the prior's mean and root."""

    def __init__(self, structure: Structure, operands: Sequence[Operand]) -> None:
        self.operands = operands
        values = {operand.name: symbols(*operand.shape)[()] for operand in operands}
        self.inputs = [
            Port(_flat(values[operand.name]), "step" if operand.per_step else "once")
            for operand in operands
        ]
        mean, root = (symbols(*operand.shape) for operand in operands[:2])
        new_root, outputs = step(structure, mean, root, values)
        self.before, self.after = _flat(mean, root), _flat(outputs[0], new_root)
        self.outputs = [Port(_flat(output), "step") for output in outputs]

    def forward(self, taped: bool) -> Loop:
        """Arrays: the operands, the fields of the track, and the tape if `taped`."""
        prior = _flat(*(port.scalars for port in self.inputs[:2]))
        carried = [Carried(*one) for one in zip(self.before, prior, self.after, strict=True)]
        tape = [Port(self.before, "tape")] if taped else []
        return Loop(self.inputs, self.outputs + tape, carried, backwards=False)

    def backward(self, used: Sequence[bool]) -> Loop:
        """Arrays: the operands, the tape, the gradients of the `used` outputs, then those sought.

        Each step is computed again from its taped belief, which is cheaper than storing it all.
        """
        outputs = [port for port, is_used in zip(self.outputs, used, strict=True) if is_used]
        seeds = [Port(_flat(symbols(len(port.scalars))), "step") for port in outputs]
        from_later = _flat(symbols(len(self.after)))
        variables = self.before + _flat(*(port.scalars for port in self.inputs[2:]))
        slopes = gradient(
            self.after + _flat(*(port.scalars for port in outputs)),
            from_later + _flat(*(port.scalars for port in seeds)),
            variables,
        )
        carried = [Carried(s, 0.0, slope) for s, slope in zip(from_later, slopes, strict=False)]

        writes, remaining = [], iter(slopes)
        for index, (operand, port) in enumerate(zip(self.operands, self.inputs, strict=True)):
            own = [next(remaining) for _ in port.scalars]
            if not operand.needs_gradient:
                continue
            if index >= 2 and not operand.per_step:  # a constant sums its gradient over time
                sums = [Carried(s, 0.0, s + x) for s, x in zip(symbols(len(own)), own, strict=True)]
                carried += sums
                own = [one.next for one in sums]
            writes.append(Port(own, port.layout))
        reads = [*self.inputs, Port(self.before, "tape"), *seeds]
        return Loop(reads, writes, carried, backwards=True)
