"""Machine code from LLVM IR, by llvmlite."""

from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

from jaxopt_lite.backends.kernel.graph import UnsupportedError

# llvmlite 0.45 has this one. Older ones cannot read opaque pointers and `splat`.
_OLDEST_LLVM = 20


class Processor(NamedTuple):
    """What code is generated for, in LLVM's names."""

    triple: str
    name: str
    features: str
    level: int = 2  # of optimization: 0 compiles sooner, to slower code for the same numbers

    @property
    def vector_bytes(self) -> int:
        """The width of its vector registers."""
        return 64 if self.has_mask_registers else 32 if "+avx" in self.features.split(",") else 16

    @property
    def has_mask_registers(self) -> bool:
        """Whether it has AVX-512's, with a bit for each lane."""
        return "+avx512vl" in self.features.split(",")


TARGET: ContextVar[Processor | None] = ContextVar("target", default=None)
"""A processor to generate code for in place of this one, which has to be able to run it."""


def target() -> Processor:
    """Return the processor to generate code for."""
    return TARGET.get() or _host()


def object_code(text: str, processor: Processor) -> bytes:
    """Compile a module. No pass runs on the IR: the graph is simplified and scheduled already."""
    with llvm().parse_assembly(text, llvm().create_context()) as module:
        module.triple = processor.triple
        module.data_layout = str(_machine(processor).target_data)
        module.verify()
        return _machine(processor).emit_object(module)


def link(code: bytes) -> Any:
    """Load object code. It stays in memory as long as the engine that this returns."""
    # llvmlite's own memory manager keeps code and constants within reach of each other.
    empty = llvm().parse_assembly("")
    engine = llvm().create_mcjit_compiler(empty, _new_machine(_host()), use_lmm=True)
    engine.add_object_file(llvm().ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


@cache
def llvm() -> Any:
    """Return llvmlite's binding, ready for use."""
    try:
        from llvmlite import binding
    except (ImportError, OSError) as error:
        raise UnsupportedError(f"llvmlite cannot be imported ({error})") from error
    if binding.llvm_version_info[0] < _OLDEST_LLVM:
        raise UnsupportedError("it needs llvmlite 0.45 or later")
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@cache
def _host() -> Processor:
    triple = llvm().get_process_triple()
    if not triple.startswith(("x86_64", "aarch64", "arm64")) or "windows" in triple:
        raise UnsupportedError(f"it serves x86-64 and 64-bit Arm on Linux and macOS, not {triple}")
    try:
        features = llvm().get_host_cpu_features().flatten()
    except RuntimeError:  # the system does not say
        features = ""
    return Processor(triple, llvm().get_host_cpu_name(), features)


def _new_machine(processor: Processor) -> Any:
    return (
        llvm()
        .Target.from_triple(processor.triple)
        .create_target_machine(
            processor.name, processor.features, opt=processor.level, reloc="pic", codemodel="small"
        )
    )


_machine = cache(_new_machine)
