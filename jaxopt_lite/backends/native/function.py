"""An LLVM function that is being written: its instructions, labels and loops."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager


class Function:
    """The text of one function.

    Attributes:
        lines: The body so far.
        label: The basic block that is being written.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.label = "entry"
        self._numbers = itertools.count()
        self._known: list[dict[str, str]] = [{}]

    def name(self, prefix: str = "%v") -> str:
        """Return a new name for a value or a label."""
        return f"{prefix}{next(self._numbers)}"

    def emit(self, instruction: str) -> str:
        """Add an instruction, and return its value."""
        name = self.name()
        is_void = instruction.startswith("call void")
        self.lines.append(instruction if is_void else f"{name} = {instruction}")
        return name

    def once(self, instruction: str) -> str:
        """Add an instruction without effects, unless every path here has passed one like it."""
        for known in self._known:
            if instruction in known:
                return known[instruction]
        name = self._known[-1][instruction] = self.emit(instruction)
        return name

    def jump(self, label: str) -> None:
        """End the basic block with a jump."""
        self.lines.append(f"br label %{label}")

    def start(self, label: str) -> None:
        """Start a basic block."""
        self.lines.append(f"{label}:")
        self.label = label

    @contextmanager
    def branch(self, condition: str, otherwise: str) -> Iterator[None]:
        """Write code that runs if `condition` holds. If not, jump to `otherwise`."""
        label = self.name("then")
        self.lines.append(f"br i1 {condition}, label %{label}, label %{otherwise}")
        self.start(label)
        self._known.append({})
        yield
        self._known.pop()

    @contextmanager
    def loop(self, inits: list[tuple[str, str]]) -> Iterator[tuple[list[str], list[str]]]:
        """Write a loop whose variables have these types and first values.

        Yields their names, and a list for the caller to put their next values in.
        """
        before, header = self.label, self.name("loop")
        self.jump(header)
        self.start(header)
        place, names = len(self.lines), [self.name() for _ in inits]
        following: list[str] = []
        self.lines.append("")
        yield names, following
        self.lines[place] = "\n".join(
            f"{name} = phi {kind} [{init}, %{before}], [{value}, %{self.label}]"
            for name, (kind, init), value in zip(names, inits, following, strict=True)
        )
        self.jump(header)

    def text(self, signature: str) -> str:
        """Return the definition."""
        return "\n".join([f"define internal {signature} #0 {{", "entry:", *self.lines, "}"])
