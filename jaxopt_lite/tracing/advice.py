"""How to rewrite a function that cannot be traced, or cannot run in a solver's loop."""

from jax import errors

_UNTRACEABLE: dict[type | tuple[type, ...], str] = {
    errors.TracerArrayConversionError: (
        "hands a traced value to NumPy, SciPy or pandas. Write it with `jax.numpy` (`jnp.exp` for "
        "`np.exp`, `jnp.array` for `np.array`) and `jax.scipy`. Convert a pandas column, or a "
        "NumPy array that a traced value indexes, with `jnp.array(data.to_numpy())` or "
        "`jnp.array(data)`. If it cannot be rewritten, wrap it in `jl.derivatives.black_box`."
    ),
    errors.NonConcreteBooleanIndexError: (
        "selects by a traced mask, which would change a shape: for `a[mask]` write "
        "`jnp.where(mask, a, 0)`."
    ),
    (errors.ConcretizationTypeError, errors.TracerIntegerConversionError): (
        "needs a traced value as a Python number: in an `if`, `max`, `float()`, a `math` function "
        "or an assignment into a NumPy array. Use `jax.numpy` instead: `jnp.where` for `if`, "
        "`jnp.maximum` for `max`, `jnp.exp` for `math.exp`, and `jnp.array([a, b])` or "
        "`out = out.at[i].set(a)` for `out[i] = a`."
    ),
}

REVERSE_ONLY = (
    "This needs forward-mode derivatives of your function, as differentiating a solve does, and a "
    "`jax.custom_vjp` in it has none. Use `jax.custom_jvp`; in diffrax, pass "
    "`adjoint=diffrax.ForwardMode()` or `diffrax.DirectAdjoint()`."
)

ARRAY_REF = (
    "makes or writes to an array ref, or reads one in an operation that depends on the variables. "
    "A solve calls it any number of times, so it has to be pure: read `ref[...]` before the solve, "
    "and for `ref[i] = a` write `array = array.at[i].set(a)`."
)
COLLECTIVE = (
    "has a collective over the named axis {axes} in an operation that depends on the variables. "
    "The problems along that axis do not iterate in step, so they cannot communicate: apply the "
    "collective before the solve, or pose one problem over all the data, with any `vmap` or "
    "`shard_map` inside the function."
)


def for_untraceable(error: Exception) -> str:
    """Say how to rewrite a function that JAX could not trace, if that is what `error` means."""
    cause = error.__cause__ if isinstance(error, ValueError) else None  # from `out[i] = a` in NumPy
    for kinds, remedy in _UNTRACEABLE.items():
        if isinstance(error, kinds) or isinstance(cause, kinds):
            return remedy
    return ""
