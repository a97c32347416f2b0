"""One stage of a kernel as an LLVM function, with a problem in each lane of its vectors.

A loop runs while any active lane needs it, and a branch runs if any does.
"""

from typing import Any

from jaxopt_lite.backends.kernel.graph import BOOL, INDEX, Node
from jaxopt_lite.backends.kernel.program import Block, For, Reload, Stage, When, While
from jaxopt_lite.backends.native.function import Function
from jaxopt_lite.backends.native.instructions import Instructions
from jaxopt_lite.backends.native.interleaving import has_remainder, turns
from jaxopt_lite.backends.native.storage import Storage, stored_type

_Typed = list[tuple[str, str]]


def stage_function(name: str, stage: Stage, storage: Storage, declarations: dict[str, None]) -> str:
    """Define `name(scratch, operands, active)`, which returns the running lanes. Lanes are bits."""
    writer, lanes = _Writer(storage, declarations), storage.lanes
    function = writer.function
    number = function.emit(f"trunc i64 %active to i{lanes}")
    bits = function.emit(f"bitcast i{lanes} {number} to <{lanes} x i1>")
    writer.mask = writer.active = writer.vector.flags(bits)
    writer.block(stage.block)
    function.lines.append(f"ret i64 {writer.as_number(writer.value(stage.running, True))}")
    return function.text(f"i64 @{name}(ptr noalias %scratch, ptr noalias %operands, i64 %active)")


class _Writer:
    def __init__(self, storage: Storage, declarations: dict[str, None]) -> None:
        self.storage, self.function = storage, Function()
        self.scalar = Instructions(self.function.emit, declarations, None)
        self.vector = Instructions(self.function.emit, declarations, storage.vectors)
        self.names: dict[Node, str] = {}
        self.mask = self.active = ""

    def form(self, varying: bool) -> Instructions:
        return self.vector if varying else self.scalar

    def value(self, node: Node, varying: bool) -> str:
        """Return a node as an operand, spread over the lanes if it is to be `varying`."""
        if node.op == "constant":
            return self.form(varying).constant(node.data)
        name = self.names[node]
        if node.varying or not varying:
            return name
        kind, once = self.vector.type(node.dtype), self.function.once
        element = self.vector.element(node.dtype)
        if element != self.scalar.element(node.dtype):
            name = once(f"sext i1 {name} to {element}")
        first = once(f"insertelement {kind} poison, {element} {name}, i32 0")
        everywhere = f"{self.vector.type(INDEX)} zeroinitializer"
        return once(f"shufflevector {kind} {first}, {kind} poison, {everywhere}")

    def block(self, block: Block) -> None:
        for statement in block:
            match statement:
                case Node():
                    self.node(statement)
                case Reload(node, load):
                    self.names[node] = self.load(load)
                case For():
                    self.for_loop(statement)
                case While():
                    self.while_loop(statement)
                case When():
                    self.when(statement)

    def node(self, node: Node) -> None:
        if node.op == "store":
            self.store(*node.operands)
        elif node.op == "load":
            self.names[node] = self.load(node)
        elif node.op == "active":
            self.names[node] = self.active
        else:
            values = [self.value(operand, node.varying) for operand in node.operands]
            self.names[node] = self.form(node.varying).compute(node, values)

    def for_loop(self, loop: For) -> None:
        inits, together = [("i32", self.value(loop.start, False)), *self.inits(loop)], turns(loop)
        if together > 1:
            inits = self.repeat(loop, inits, together)
        if together == 1 or has_remainder(loop, together):
            inits = self.repeat(loop, inits, 1)
        self.names.update(
            {c.result: name for c, (_, name) in zip(loop.carries, inits[1:], strict=True)}
        )

    def repeat(self, loop: For, inits: _Typed, together: int) -> _Typed:
        """Take so many turns at a time while they fit. Return the last index and carries."""
        function, end = self.function, self.function.name("end")
        stop = function.emit(f"sub nsw i32 {self.value(loop.stop, False)}, {together - 1}")
        with function.loop(inits) as ((index, *names), following):
            self.names[loop.variable] = index
            self.names.update(zip((c.current for c in loop.carries), names, strict=True))
            with function.branch(function.emit(f"icmp slt i32 {index}, {stop}"), end):
                if together == 1:
                    self.block(loop.body)
                else:
                    self.interleave(loop, together)
                following += [function.emit(f"add nsw i32 {index}, {together}"), *self.nexts(loop)]
        function.start(end)
        return [(kind, name) for (kind, _), name in zip(inits, [index, *names], strict=True)]

    def interleave(self, loop: For, together: int) -> None:
        """Write each statement for several turns before the next. Sums keep their order."""
        first = self.names[loop.variable]
        indices = [self.function.emit(f"add nsw i32 {first}, {k}") for k in range(together)]
        copies = [self.names | {loop.variable: index} for index in indices]
        currents = {carried.next: carried.current for carried in loop.carries}
        for statement in loop.body:
            for k, names in enumerate(copies):
                if k and statement in currents:
                    names[currents[statement]] = copies[k - 1][statement]
                self.names = names
                self.block([statement])

    def while_loop(self, loop: While) -> None:
        function, end, outer = self.function, self.function.name("end"), self.mask
        with function.loop(self.inits(loop)) as (names, following):
            self.names.update(zip((c.current for c in loop.carries), names, strict=True))
            self.block(loop.head)
            with function.branch(self.narrow_to(loop.condition), end):
                self.block(loop.body)
                following += self.nexts(loop)
        function.start(end)
        self.names.update(zip((c.result for c in loop.carries), names, strict=True))
        self.mask = outer

    def when(self, branch: When) -> None:
        function, end, outer = self.function, self.function.name("end"), self.mask
        before = function.label
        with function.branch(self.narrow_to(branch.condition), end):
            self.block(branch.body)
            values, last = self.nexts(branch), function.label
            function.jump(end)
        function.start(end)
        for carried, value in zip(branch.carries, values, strict=True):
            kind = self.form(carried.result.varying).type(carried.result.dtype)
            self.names[carried.result] = function.emit(
                f"phi {kind} [{value}, %{last}], [zeroinitializer, %{before}]"
            )
        self.mask = outer

    def inits(self, loop: For | While) -> _Typed:
        pairs = [(c.init, c.current.varying) for c in loop.carries]
        return [(self.form(v).type(init.dtype), self.value(init, v)) for init, v in pairs]

    def nexts(self, region: For | While | When) -> list[str]:
        return [self.value(carried.next, carried.result.varying) for carried in region.carries]

    def narrow_to(self, condition: Node) -> str:
        """Keep active the lanes in which a condition holds, and return whether there are any."""
        if not condition.varying:
            return self.value(condition, False)
        flags, emit = self.vector.type(BOOL), self.function.emit
        self.mask = emit(f"and {flags} {self.mask}, {self.value(condition, True)}")
        return emit(f"icmp ne i64 {self.as_number(self.mask)}, 0")

    def as_number(self, flags: str) -> str:
        lanes, emit = self.storage.lanes, self.function.emit
        return emit(
            f"zext i{lanes} {emit(f'bitcast {self.vector.bits(flags)} to i{lanes}')} to i64"
        )

    def load(self, node: Node) -> str:
        memory, *index = node.operands
        form, dtype = self.form(node.varying), stored_type(node.dtype)
        kind, address = form.type(dtype), self.address(memory, index)
        if any(i.varying for i in index):
            name = f"llvm.masked.gather.{form.suffix(dtype)}.v{form.lanes}p0"
            value = form.call(name, kind, *self.everywhere(address, dtype), (kind, "poison"))
        else:
            alignment = self.storage.alignment(memory.data.buffer)
            value = self.function.emit(f"load {kind}, ptr {address}, align {alignment}")
        if node.dtype == BOOL:
            return form.flags(self.function.emit(f"icmp ne {kind} {value}, zeroinitializer"))
        return value

    def store(self, memory: Node, node: Node, *index: Node) -> None:
        form, dtype = self.form(memory.varying), stored_type(node.dtype)
        kind, value = form.type(dtype), self.value(node, memory.varying)
        if node.dtype == BOOL:
            value = self.function.emit(f"zext {form.bits(value)} to {kind}")
        address = self.address(memory, index)
        if any(i.varying for i in index):
            name = f"llvm.masked.scatter.{form.suffix(dtype)}.v{form.lanes}p0"
            form.call(name, "void", (kind, value), *self.everywhere(address, dtype))
        else:
            alignment = self.storage.alignment(memory.data.buffer)
            # LLVM would make a masked store of it, which takes AMD's AVX2 over ten times as long.
            how = "store volatile" if node.op == "select" and form.has_wide_flags else "store"
            self.function.lines.append(f"{how} {kind} {value}, ptr {address}, align {alignment}")

    def everywhere(self, addresses: str, dtype: Any) -> _Typed:
        """Return the arguments with which a gather or a scatter serves every lane."""
        return [
            (f"<{self.storage.lanes} x ptr>", addresses),
            ("i32", str(dtype.itemsize)),
            (f"<{self.storage.lanes} x i1>", "splat (i1 true)"),
        ]

    def address(self, memory: Node, index: Any) -> str:
        """Return the address of an entry: a vector of them if the index differs between lanes."""
        buffer, shape = memory.data
        steps = [f"{self.form(i.varying).type(INDEX)} {self.value(i, i.varying)}" for i in index]
        if buffer.varying and any(i.varying for i in index):
            lanes = ", ".join(f"i32 {lane}" for lane in range(self.storage.lanes))
            steps.append(f"{self.vector.type(INDEX)} <{lanes}>")
        return self.storage.entry(self.function, buffer, shape, steps)
