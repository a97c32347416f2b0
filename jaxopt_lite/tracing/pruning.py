"""Dropping the operations whose results nobody uses."""

from dataclasses import replace

from jax.interpreters.partial_eval import dce_jaxpr

from jaxopt_lite.tracing.fingerprint import Traced


def without_dead_code(traced: Traced) -> Traced:
    """Return the same function, with all its arguments, but only the operations that count."""
    jaxpr, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars), instantiate=True)
    return replace(traced, jaxpr=jaxpr)
