"""A function of matrices or vectors, applied to each one in a stack of them."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

from jaxopt_lite.backends.kernel.graph import constant
from jaxopt_lite.backends.kernel.memory import after, allocate, join
from jaxopt_lite.backends.kernel.regions import Carry, for_loop, loop_body
from jaxopt_lite.backends.kernel.tensor import Tensor


def map_stack(
    function: Callable[..., Sequence[Tensor]], *operands: Tensor, rank: int = 2
) -> list[Tensor]:
    """Loop over the leading axes, which are all but the last `rank` of the first operand."""
    batch = operands[0].shape[:-rank]
    if not batch:
        return list(function(*operands))

    def member(x: Tensor) -> Tensor:
        shape = x.shape[len(batch) :]
        if 0 in batch:  # the function still has to give the shapes of its results
            return Tensor.tabulate(shape, x.dtype, lambda _: constant(0, x.dtype))
        return Tensor.tabulate(shape, x.dtype, lambda rest: x.at((*which, *rest)))

    with ExitStack() as loops:
        which = [loops.enter_context(loop_body()) for _ in batch]
        results = function(*map(member, operands))
    stacks = [allocate(batch + value.shape, value.dtype) for value in results]
    pairs = zip(results, stacks, strict=True)
    effect = join(*(value.write(stack, lambda rest: (*which, *rest)) for value, stack in pairs))
    for index, extent in reversed(list(zip(which, batch, strict=True))):
        effect = for_loop(index, 0, extent, [Carry(effect)])
    return [Tensor.stored_in(after(stack, effect)) for stack in stacks]
