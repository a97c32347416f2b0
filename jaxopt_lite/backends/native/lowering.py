"""From a lane to the call of its kernel."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxopt_lite.backends.batch import Axes
from jaxopt_lite.backends.kernel.graph import UnsupportedError, new_graph
from jaxopt_lite.backends.kernel.program import work_of
from jaxopt_lite.backends.lane import Lane
from jaxopt_lite.backends.native.call import Loaded, load, lower_call
from jaxopt_lite.backends.native.instructions import Vectors
from jaxopt_lite.backends.native.machine import Processor, target
from jaxopt_lite.backends.native.module import module_text
from jaxopt_lite.backends.translation import translate
from jaxopt_lite.tracing.garbage import uncollected
from jaxopt_lite.tracing.primitives import holds_floats

# Waking a thread takes about as long as so many instructions.
_WORTH_A_THREAD = 300_000
_USUAL_STEPS = 10


class _Compiled(NamedTuple):
    kernel: Loaded
    share: int


def lower_native(
    context: Any, operands: Sequence[Any], lane: Lane, shape: tuple[int, ...], axes: Axes
) -> Sequence[Any]:
    """Lower a batch to one call. Batches of any size share the kernel."""
    compiled = kernel_for(lane, shape, axes)
    return lower_call(context, operands, compiled.kernel, shape, compiled.share)


def kernel_for(lane: Lane, shape: tuple[int, ...], axes: Axes) -> _Compiled:
    """Return the loaded kernel, or raise `UnsupportedError`."""
    processor = target()
    compiled = lane.derived(
        (axes, bool(shape), processor), lambda: _compile(lane, axes, bool(shape), processor)
    )
    if isinstance(compiled, str):
        raise UnsupportedError(compiled)
    return compiled


def generate(lane: Lane, axes: Axes, is_batch: bool, processor: Processor) -> tuple[str, int]:
    """Return the LLVM module of a lane, and how many problems are worth a thread."""
    floats = filter(holds_floats, [*lane.inputs, *lane.outputs])
    width = max((variable.aval.dtype.itemsize for variable in floats), default=4)
    lanes = processor.vector_bytes // max(width, 4) if is_batch else 1
    flag_bits = 1 if processor.has_mask_registers or not is_batch else 8 * width
    with uncollected(), new_graph():
        kernel = translate(lane, [any(mapped) or not is_batch for mapped in axes])
        text = module_text(kernel, axes, Vectors(lanes, flag_bits))
    work = _USUAL_STEPS * work_of(kernel.step.block) + work_of(kernel.finish.block)
    return text, lanes * (1 + _WORTH_A_THREAD // (1 + work))


def _compile(lane: Lane, axes: Axes, is_batch: bool, processor: Processor) -> _Compiled | str:
    """Return the kernel, or the reason that there is none."""
    try:
        text, share = generate(lane, axes, is_batch, processor)
        return _Compiled(load(text, processor), share)
    except UnsupportedError as reason:
        return str(reason)
