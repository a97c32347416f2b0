"""Which of JAX's transformations surround the present call."""

import jax
from jax.extend.core import get_opaque_trace_state


def is_staging() -> bool:
    """Say whether we are under `jit`, where even an operation on constants gives a tracer."""
    return isinstance(jax.device_put(False), jax.core.Tracer)


def is_transforming() -> bool:
    """Say whether we are under any transformation, whose result may yet be differentiated."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside
