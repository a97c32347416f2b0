"""What surrounds every entry point: a call that does not fit is told what to write instead."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from jaxopt_lite.interface import advice
from jaxopt_lite.interface.inputs import is_traced
from jaxopt_lite.interface.modules import has_sealed, unsealed

P = ParamSpec("P")
R = TypeVar("R")


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Explain a wrong call of a function that returns a `Result`, and unseal a module in `x`.

    The call is examined only once it has failed.
    """

    @wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> R:
        try:
            result: Any = function(*args, **keywords)
        except TypeError:
            if mistake := _mistake(function, args, keywords):
                raise TypeError(mistake) from None
            raise
        # A traced result stays sealed, so that `jit` and `vmap` can return it.
        if has_sealed(result.x) and not is_traced(result):
            object.__setattr__(result, "x", unsealed(result.x))  # a copy would lose the message
        return result

    return call


def _mistake(function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]) -> str:
    """Describe all that is wrong with the form of a call; nothing if the fault lies elsewhere."""
    entry, parameters = function.__name__, inspect.signature(function).parameters
    positional = [name for name, p in parameters.items() if p.kind is not p.KEYWORD_ONLY]
    given = dict(zip(positional, args, strict=False)) | keywords
    faults = [
        f"`{entry}` has no `{name}`. {advice.for_keyword(entry, name, parameters)}"
        for name in keywords
        if name not in parameters
    ]
    if len(args) > len(positional):
        extra = args[len(positional)]
        example = f", as in `method={extra!r}`" if isinstance(extra, str) else ""
        faults.append(
            f"`{entry}` takes only {', '.join(positional)} by position. Name the others{example}: "
            f"{', '.join(list(parameters)[len(positional) :])}."
        )
    guesses = hasattr(given.get("model"), "guess")
    faults += [
        f"`{entry}` needs `{name}`. {advice.for_missing(name)}".strip()
        for name, parameter in parameters.items()
        if name not in given
        and (parameter.default is parameter.empty or (name == "p0" and not guesses))
    ]
    return "\n".join(faults) or (_misfit(given) if "args" in parameters else "")


def _misfit(given: Mapping[str, Any]) -> str:
    """Describe a function of the user's that cannot take `args`."""
    args = given.get("args", ())
    extra = args if isinstance(args, tuple) else (args,)
    for name in ("fun", "eq", "leq"):
        try:
            signature = inspect.signature(given[name], follow_wrapped=False)
        except (KeyError, TypeError, ValueError):  # absent, no function, or without a signature
            continue
        try:
            signature.bind(None, *extra)
        except TypeError as error:
            return (
                f"`{name}{signature}` cannot be called as `{name}(x, *args)`, where `args` holds "
                f"{len(extra)}: {error}. {_use_of_args(name, args, signature)}"
            )
    return ""


def _use_of_args(name: str, args: Any, signature: inspect.Signature) -> str:
    """Guess what was meant. SciPy has a bracket or a Jacobian where some of ours have `args`."""
    if name != "fun":
        return "`fun`, `eq` and `leq` all get the same `args`."
    if isinstance(args, str):
        return f"For a method, write `method={args!r}`."
    if len(signature.parameters) > 1:
        if isinstance(args, list):
            return "A list is one argument: for several, write a tuple, `args=(a, b)`."
        return "All the variables come in the first argument, and each other one from `args`."
    if callable(args):
        return "Leave a derivative out: JAX derives it."
    return "Leave `args` out. Bounds and the ends of a bracket are `lower=` and `upper=`."
