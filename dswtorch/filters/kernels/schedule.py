"""Orders a loop's work into stages, for any target.

The first stage runs before the loop and the last after it. Those between make up a step: they
alternate between work done once and work done for each row of the sets.
"""

from collections import defaultdict
from typing import Literal, NamedTuple, TypeAlias

from dswtorch.filters.kernels.loops import Loop
from dswtorch.filters.tracing.expression import (
    FINAL,
    FIXED,
    ROW,
    STEP,
    Expression,
    Scalar,
    in_order,
)

ACCUMULATING = ("sum", "total")


class Store(NamedTuple):
    """Put `value` at `place` in an array, on the tape, or in the first or the next carry."""

    target: int | Literal["tape", "first", "next"]
    place: int
    value: Scalar
    bits: int


Action: TypeAlias = Expression | Store


class Stage(NamedTuple):
    """An expression among the `actions` is computed there, or if it accumulates, added to."""

    level: int
    actions: list[Action]


def needs(action: Action) -> tuple[Scalar, ...]:
    """The values that `action` reads."""
    return (action.value,) if isinstance(action, Store) else action.arguments


def _stores(loop: Loop) -> list[tuple[int, Store]]:
    stores = []
    if not loop.backwards:
        stores += [(STEP, Store("tape", i, s, s.bits)) for i, s in enumerate(loop.tape)]
    for place, one in enumerate(loop.carried):
        stores.append((FIXED, Store("first", place, one.first, one.symbol.bits)))
        stores.append((STEP, Store("next", place, one.next, one.symbol.bits)))
    for array, port in enumerate(loop.writes, len(loop.reads)):
        level = FINAL if port.level == FIXED else port.level
        stores += [(level, Store(array, i, s, port.bits)) for i, s in enumerate(port.scalars)]
    return stores


def schedule(loop: Loop) -> list[Stage]:
    """The stages of `loop`, with each value computed once, and as seldom as it can be."""
    stores = _stores(loop)
    nodes = in_order(store.value for _, store in stores)
    rounds = max((node.depth for node in nodes), default=0) + 1
    stages = [Stage(level, []) for level in (FIXED, *(STEP, ROW) * rounds, FINAL)]

    def stage_of(level: int, depth: int) -> int:
        return 0 if level == FIXED else len(stages) - 1 if level == FINAL else level + 2 * depth

    waiting: dict[tuple[Scalar, int], list[Store]] = defaultdict(list)
    for level, store in stores:
        waiting[store.value, stage_of(level, getattr(store.value, "depth", 0))].append(store)
    for node in nodes:
        if node.operation == "sum":
            stages[stage_of(ROW, node.depth - 1)].actions.append(node)
        elif node.operation == "total":
            stages[stage_of(STEP, node.depth)].actions.append(node)
        elif node.operation != "symbol":
            stage = stage_of(node.level, node.depth)
            stages[stage].actions.extend([node, *waiting.pop((node, stage), ())])
    for (_, stage), rest in waiting.items():
        stages[stage].actions.extend(rest)
    return [stage for stage in stages if stage.actions or stage.level in (FIXED, FINAL)]
