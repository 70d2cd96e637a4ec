"""A step's loop over time, and the reverse loop that gives its gradients."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from dswtorch.filters.kernels.graph import Graph, Port
from dswtorch.filters.tracing.derivatives import gradient, is_flat
from dswtorch.filters.tracing.expression import FIXED, STEP, Expression, Scalar, in_order


class Carried(NamedTuple):
    """A symbol that is `first` in the first step, and from then on the `next` of the last."""

    symbol: Expression
    first: Scalar
    next: Scalar


class Loop(NamedTuple):
    """A loop over time. Its arrays are those of `reads`, then those of `writes`.

    FIXED arrays are read before the loop and written after it. The `tape` is a record of each
    step's carry: a forward loop writes it, and one that runs `backwards` reads it.
    """

    reads: list[Port]
    writes: list[Port]
    carried: list[Carried]
    tape: list[Expression]
    backwards: bool


def _scalars(ports: Iterable[Port]) -> list[Any]:
    return [scalar for port in ports for scalar in port.scalars]


def _fresh(graph: Graph, port: Port, level: int) -> Port:
    known = _scalars(graph.before)[0].known
    symbols = [Expression(known, port.bits, level) for _ in port.scalars]
    return port._replace(scalars=symbols, level=level)


def _taped(graph: Graph) -> list[Expression]:
    """Those numbers of the carry that a gradient may need."""
    results = _scalars(port for port in graph.after + graph.outputs if port.needs_gradient)
    needed = set(in_order(results))
    return [symbol for symbol in _scalars(graph.before) if symbol in needed]


def forward(graph: Graph, taped: bool) -> Loop:
    """Reads the first carry and the inputs, and writes the last carry and the outputs."""
    first = [_fresh(graph, port, FIXED) for port in graph.before]
    last = [port._replace(level=FIXED) for port in graph.before]
    carried = list(map(Carried, _scalars(graph.before), _scalars(first), _scalars(graph.after)))
    tape = _taped(graph) if taped else []
    return Loop(first + graph.inputs, last + graph.outputs, carried, tape, backwards=False)


def _influential(graph: Graph, results: list[Any]) -> set[Expression]:
    """What passes a gradient to `results`, in this step or from any earlier one."""
    following = dict(zip(_scalars(graph.before), _scalars(graph.after), strict=True))
    reached: set[Expression] = set()
    while results:
        found = in_order(results, lambda node: node in reached or is_flat(node))
        reached.update(found)
        results = [following[node] for node in found if node in following]
    return reached


def backward(graph: Graph, seeded: Sequence[bool], wanted: Sequence[bool]) -> Loop:
    """Reads the inputs and the gradients of the `seeded` results; writes the `wanted` gradients.

    Results are the last carry and the outputs; gradients are of the first carry and the inputs.
    Each step is computed again from its taped carry, which is cheaper than storing it all.
    """
    count = len(graph.before)
    results = [port._replace(level=FIXED) for port in graph.before] + graph.outputs
    chosen = [port for port, is_seeded in zip(results, seeded, strict=True) if is_seeded]
    seeds = [_fresh(graph, port, port.level) for port in chosen]
    from_carry = sum(seeded[:count])
    at_end = dict(zip(_scalars(chosen[:from_carry]), _scalars(seeds), strict=False))

    live = _influential(graph, _scalars(chosen))
    later = {s: Expression(s.known, s.bits, STEP) for s in _scalars(graph.before) if s in live}
    pairs = list(zip(_scalars(chosen[from_carry:]), _scalars(seeds[from_carry:]), strict=True))
    for before, after in zip(_scalars(graph.before), _scalars(graph.after), strict=True):
        if before in later:
            pairs.append((after, later[before]))
    sought = [port for port, want in zip(graph.inputs, wanted[count:], strict=True) if want]
    variables = [*later, *_scalars(sought)]
    slopes = dict(zip(variables, gradient(pairs, variables), strict=True))

    carried = [Carried(symbol, at_end.get(s, 0.0), slopes[s]) for s, symbol in later.items()]
    writes = [
        port._replace(scalars=[later.get(s, 0.0) for s in port.scalars], level=FIXED)
        for port, want in zip(graph.before, wanted, strict=False)
        if want
    ]
    writes += [port._replace(scalars=[slopes[s] for s in port.scalars]) for port in sought]
    return Loop(graph.inputs + seeds, writes, carried, _taped(graph), backwards=True)
