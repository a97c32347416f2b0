"""A whole kernel as an LLVM module. `runtime.ll` calls it through the table `@kernel`."""

from collections.abc import Sequence

from jaxopt_lite.backends.batch import Axes
from jaxopt_lite.backends.kernel.graph import UnsupportedError
from jaxopt_lite.backends.kernel.memory import Buffer
from jaxopt_lite.backends.kernel.program import Kernel
from jaxopt_lite.backends.native.function import Function
from jaxopt_lite.backends.native.instructions import Vectors, element_type
from jaxopt_lite.backends.native.stage import stage_function
from jaxopt_lite.backends.native.storage import Storage, operand, stored_type

_MAX_INSTRUCTIONS = 200_000  # LLVM takes about 10 s for so many
_MAX_STACK = 5 * 2**20  # bytes; XLA's threads have 8 MB
_MAX_SCRATCH = 2**28  # bytes for each thread
_STAGES = ("setup", "begin", "step", "finish")
_COPIED_AT_ONCE = 8


def module_text(kernel: Kernel, axes: Axes, vectors: Vectors) -> str:
    """Return the module for vectors of this shape."""
    storage, declarations = Storage(vectors), dict[str, None]()
    functions = [stage_function(n, getattr(kernel, n), storage, declarations) for n in _STAGES]
    if max(text.count("\n") for text in functions) > _MAX_INSTRUCTIONS:
        raise UnsupportedError(f"a step has more than {_MAX_INSTRUCTIONS:,} instructions")
    if max(_stack_bound(text, vectors.lanes) for text in functions) > _MAX_STACK:
        raise UnsupportedError(f"a step could need more than {_MAX_STACK >> 20} MB of stack")
    own = [(k, *pair) for k, pair in enumerate(zip(kernel.inputs, axes, strict=True))]
    results = [(len(axes) + k, buffer, (True,)) for k, buffer in enumerate(kernel.outputs)]
    functions.append(_transfer("fetch", [entry for entry in own if entry[1].varying], storage))
    functions.append(_transfer("deliver", results, storage))
    if storage.size > _MAX_SCRATCH:
        raise UnsupportedError(f"it needs more than {_MAX_SCRATCH >> 20} MB for each thread")
    table = [f"i64 {vectors.lanes}", f"i64 {storage.size}"]
    table += [f"ptr @{name}" for name in (*_STAGES, "fetch", "deliver")]
    kinds = ", ".join(entry.split()[0] for entry in table)
    return "\n".join(
        [
            *declarations,
            *storage.tables,
            *functions,
            f"@kernel = constant {{{kinds}}} {{{', '.join(table)}}}",
            'attributes #0 = { nounwind alignstack=64 "min-legal-vector-width"="512" }',
        ]
    )


def _stack_bound(text: str, lanes: int) -> int:
    """Return the bytes of a function's values, if all were spilled. Arrays live on the heap."""

    def size(line: str) -> int:
        is_wide = any(f"x {element}>" in line for element in ("double", "i64", "ptr"))
        return max(8, lanes * (8 if is_wide else 4)) if "<" in line else 8

    return sum(size(line) for line in text.splitlines() if " = " in line)


def _transfer(
    name: str, arrays: Sequence[tuple[int, Buffer, tuple[bool, ...]]], storage: Storage
) -> str:
    """Define the copy of one problem's row of each array to its lane, or back by `deliver`."""
    function = Function()
    for position, buffer, mapped in arrays:
        kind = element_type(stored_type(buffer.dtype))
        array, row = operand(function, position), _row(function, mapped)
        start = function.emit(f"getelementptr [{buffer.size} x {kind}], ptr {array}, i64 {row}")

        def copy(index: str, buffer: Buffer = buffer, kind: str = kind, start: str = start) -> None:
            outside = function.emit(f"getelementptr {kind}, ptr {start}, i64 {index}")
            inside = storage.entry(function, buffer, [buffer.size], [f"i64 {index}", "i64 %lane"])
            source, target = (outside, inside) if name == "fetch" else (inside, outside)
            value = function.emit(f"load {kind}, ptr {source}")
            function.lines.append(f"store {kind} {value}, ptr {target}")

        looped = buffer.size - buffer.size % _COPIED_AT_ONCE if buffer.size > _COPIED_AT_ONCE else 0
        if looped:
            end = function.name("end")
            with (
                function.loop([("i64", "0")]) as ((first,), following),
                function.branch(function.emit(f"icmp slt i64 {first}, {looped}"), end),
            ):
                for k in range(_COPIED_AT_ONCE):
                    copy(function.emit(f"add nsw i64 {first}, {k}"))
                following.append(function.emit(f"add nsw i64 {first}, {_COPIED_AT_ONCE}"))
            function.start(end)
        for k in range(looped, buffer.size):
            copy(str(k))
    function.lines.append("ret void")
    arguments = "ptr noalias %scratch, ptr noalias %operands, ptr %shape, i64 %lane, i64 %row"
    return function.text(f"void @{name}({arguments})")


def _row(function: Function, mapped: tuple[bool, ...]) -> str:
    """Return where a problem's data lie in an array that only some of the `vmap`s map."""
    if all(mapped):
        return "%row"
    rest, row, stride, once = "%row", "0", "1", function.once
    for level in reversed(range(len(mapped))):
        extent = once(f"load i64, ptr {once(f'getelementptr i64, ptr %shape, i64 {level}')}")
        digit, rest = once(f"urem i64 {rest}, {extent}"), once(f"udiv i64 {rest}, {extent}")
        if mapped[level]:
            row = once(f"add i64 {row}, {once(f'mul i64 {digit}, {stride}')}")
            stride = once(f"mul i64 {stride}, {extent}")
    return row
