"""The call of a kernel from XLA, and how long its code stays loaded.

There is one call target. Its attribute names a kernel by a hash of the code, so a program from
the persistent cache finds the kernel that its lowering has just loaded. A kernel is unloaded once
neither Python nor an executable holds it.
"""

import ctypes
import hashlib
import math
import re
import threading
import weakref
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.interpreters import mlir

from jaxopt_lite.backends.kernel.graph import UnsupportedError
from jaxopt_lite.backends.native.machine import Processor, link, object_code, target

_TARGET = "jaxopt_lite_kernel"
# The versions of XLA's C interface whose structures `runtime.ll` is known to match.
_INTERFACES = frozenset({(0, 3), (0, 4), (0, 5), (0, 6)})
_SLOTS = 4096
_LOCK = threading.RLock()


class _Slot(ctypes.Structure):
    _fields_ = (("key", ctypes.c_int64), ("users", ctypes.c_int64), ("kernel", ctypes.c_void_p))


class Loaded:
    """A claim on a kernel's code."""

    def __init__(self, key: int) -> None:
        self.key = key


class _Runtime:
    """The handler, and the kernels that it can call."""

    def __init__(self) -> None:
        version = interface_version()
        if version not in _INTERFACES:
            raise UnsupportedError(f"it does not know version {version} of XLA's call interface")
        source = Path(__file__).with_name("runtime.ll").read_text("utf-8")
        engine = link(object_code(source, target()._replace(level=2)))
        address = engine.get_global_value_address
        ctypes.c_int32.from_address(address("minor_version")).value = version[1]
        self.slots = (_Slot * _SLOTS).from_address(address("slots"))
        self.engines: dict[int, tuple[_Slot, Any]] = {}
        self.claims: weakref.WeakValueDictionary[int, Loaded] = weakref.WeakValueDictionary()

        def capsule(name: str) -> Any:
            return jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address(name)))

        jax.devices("cpu")  # until it has started, the back end only queues what is registered
        state: Any = {"type_id": capsule("state_type"), "type_info": capsule("state_info")}
        jax.ffi.register_ffi_type(_TARGET, state)
        stages = {stage: capsule(stage) for stage in ("instantiate", "execute")}
        jax.ffi.register_ffi_target(_TARGET, stages)
        engine.detach()  # XLA calls it to the very end of the process

    def load(self, text: str, processor: Processor) -> Loaded:
        digest = hashlib.sha256(f"{processor}{text}".encode()).digest()
        key = int.from_bytes(digest[:8]) >> 1 or 1
        claim = self.claims.setdefault(key, Loaded(key))
        if key not in self.engines:
            self.unload_unused()
            free = (self.slots[(key + k) % _SLOTS] for k in range(_SLOTS))
            slot = next((slot for slot in free if slot.key == 0), None)
            if slot is None:
                raise UnsupportedError(f"{_SLOTS:,} kernels are in use")
            engine = link(object_code(text, processor))
            slot.kernel, slot.key = engine.get_global_value_address("kernel"), key
            self.engines[key] = slot, engine
        return claim

    def unload_unused(self) -> None:
        for key, (slot, engine) in list(self.engines.items()):
            if key not in self.claims and slot.users == 0:
                slot.key = 0
                del self.engines[key]
                engine.close()


_runtime = cache(_Runtime)


def interface_version() -> tuple[int, ...]:
    """Return the version of XLA's C interface, from the header that jaxlib ships."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")
    text = header.read_text("utf-8") if header.exists() else ""
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_(?:MAJOR|MINOR) (\d+)", text)))


def load(text: str, processor: Processor) -> Loaded:
    """Compile and load a kernel's module, unless the same is loaded."""
    with _LOCK:
        return _runtime().load(text, processor)


def lower_call(
    context: Any, operands: Sequence[Any], kernel: Loaded, shape: tuple[int, ...], share: int
) -> Any:
    """Lower the call of a kernel for a batch, of which `share` problems are worth a thread."""
    context.module_context.add_keepalive(kernel)
    call = mlir.dense_int_array([kernel.key, math.prod(shape), share, *shape])
    return jax.ffi.ffi_lowering(_TARGET, backend_config={"call": call})(context, *operands)
