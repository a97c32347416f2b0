"""Counting what XLA compiles."""

from contextlib import contextmanager

import jax.monitoring


@contextmanager
def count_compilations():
    """Yield a list that gains an entry for each compilation."""
    events = []

    def listen(event, _duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
