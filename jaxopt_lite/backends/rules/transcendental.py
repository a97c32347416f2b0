"""Elementwise functions that take a series or a library call."""

from functools import partial

from jaxopt_lite.backends.kernel.graph import call
from jaxopt_lite.backends.rules.arithmetic import register_elementwise

register_elementwise({name: partial(call, name) for name in ("exp", "log", "pow", "sin", "cos")})
