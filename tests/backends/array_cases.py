"""The array operations that a kernel is compared with JAX on, by groups, and their data."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, primitives

from jaxopt_lite.backends.kernel.tensor import MANY, SHORT
from jaxopt_lite.tracing.safe.overflow import drop_p
from tests.backends.comparison import (
    Case,
)

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = ["float32", "float64", "bool", *INTEGERS]
ROWS = 9
LONG = SHORT + 1
# Either side of each limit on what is written out, and a sum that is taken in blocks.
SHAPES = [(1,), (SHORT,), (LONG,), (131,), (6, MANY // 6), (7, 7), (3, LONG), (LONG, 2, LONG)]
EMPTY = [(0,), (LONG, 0)]
Mode = lax.GatherScatterMode


def edge_values(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind == "f":
        info = np.finfo(dtype)
        sizes = [0, info.smallest_subnormal, info.tiny * 0.75, info.tiny, 0.5 - info.epsneg / 2]
        sizes += [0.5, 1, 2.5, 3, 200, 2.0**31, 2.0**63, info.max, np.inf, np.nan]
        return np.array([*sizes, *(-float(size) for size in sizes), 1e-40], dtype)
    info = np.iinfo(dtype)
    values = [0, 1, 2, 3, 7, info.bits - 1, info.bits, info.bits + 1, info.max // 2 + 1]
    values += [info.max - 1, info.max, *([-1, -2, -7, info.min + 1, info.min] * (info.min < 0))]
    return np.array(values, dtype)


class Cases(list):
    """Collects cases with random arguments."""

    def __init__(self, dtype):
        self.rng, self.dtype = np.random.default_rng(0), np.dtype(dtype)

    def add(self, name, function, *args, signed_zeros=True):
        """Add a case. A shape stands for an argument with edge values."""
        args = [self.edges(arg) if isinstance(arg, tuple) else arg for arg in args]
        name += " of " + ", ".join(f"{arg.dtype}{list(arg.shape[1:])}" for arg in args)
        self.append(Case(name, function, args, signed_zeros))

    def edges(self, shape):
        return self.rng.choice(edge_values(self.dtype), (ROWS, *shape))

    def whole(self, shape, choices=range(-4, 5)):
        """Return numbers whose sums are exact in any order, and a few that are not finite."""
        if self.dtype.kind != "f":
            return self.edges(shape)
        x = self.rng.choice(choices, (ROWS, *shape)).astype(self.dtype)
        if x.size:
            x.flat[self.rng.integers(x.size, size=3)] = np.nan, np.inf, -np.inf
        return x

    def indices(self, shape, stop, dtype=None):
        """Return indices in range, just out of it, and far out."""
        dtype = dtype or self.rng.choice(["int8", "uint8", "int32", "uint32", "int64", "uint64"])
        near = self.rng.integers(-1, stop + 2, (ROWS, *shape)).astype(dtype)
        far = np.append(edge_values(dtype), np.array(2**32 + 1).astype(dtype))
        return np.where(self.rng.random(near.shape) < 0.2, self.rng.choice(far, near.shape), near)


def movement(cases):
    for shape in [*SHAPES, *EMPTY]:
        rank, last = len(shape), len(shape) - 1

        def moves(x, y, fill, rank=rank, last=last):
            n, backward = x.shape[last], tuple(range(rank))[::-1]
            return [
                lax.broadcast_in_dim(x, (2, *x.shape, LONG), range(1, rank + 1)),
                jnp.broadcast_to(x[:1], x.shape),
                x.T,
                x.reshape(x.shape[::-1]),
                lax.reshape(x, (x.size,), backward),
                x[None].squeeze(0),
                lax.slice_in_dim(x, n // 3, n, 2, last),
                lax.rev(x, backward),
                lax.tile(x, (2,) * rank),
                lax.split(x, (n // 2, 0, n - n // 2), last),
                jnp.unstack(x[:3]),
                lax.concatenate([x, y[:0], y], 0),
                jnp.stack([x, y], last),
                lax.pad(x, fill, [(2, 1, 1)] * rank),
                lax.pad(x, fill, [(-(extent > 1), 2, 0) for extent in x.shape]),
                lax.broadcasted_iota(x.dtype if x.dtype != bool else int, x.shape, last),
            ]

        cases.add("moves", moves, shape, shape, ())


def indexing(cases):
    for shape in [(3,), (LONG,), (4, LONG), (LONG, LONG)]:
        dtype = cases.indices((), 1).dtype
        starts = [cases.indices((), n, dtype) for n in shape]
        for sizes in [tuple(n // 2 for n in shape), (*shape[:-1], 1), (0,) * len(shape)]:

            def slices(x, update, *starts):
                read = lax.dynamic_slice(x, starts, update.shape, allow_negative_indices=False)
                return read, lax.dynamic_update_slice(x, update, starts)

            cases.add("slices", slices, shape, sizes, *starts)
    combiners = itertools.cycle(["min", "max", *["add", "mul", "sub"] * (cases.dtype.kind != "b")])
    modes = [Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS]
    # The operand, the indices, a window, the axes that it lacks, and those that are indexed.
    windows = [
        ((4,), (1,), (1,), (0,), (0,)),
        ((4,), (3, 1), (1,), (0,), (0,)),
        ((4,), (0, 1), (1,), (0,), (0,)),
        ((LONG,), (1, 1), (3,), (), (0,)),
        ((5, 3), (LONG, 2), (2, 1), (1,), (1, 0)),
        ((LONG, LONG), (2, 3, 1), (LONG, 1), (1,), (1,)),
        ((3, 5), (3, 2, 1), (1, 2), "batched", (1,)),
        ((LONG, 12), (LONG, 1), (1, 1), "batched", (1,)),
    ]
    for (shape, given, sizes, lacking, indexed), mode in itertools.product(windows, modes):
        batched, lacking = ((0,), ()) if lacking == "batched" else ((), lacking)
        window = tuple(n for k, n in enumerate(sizes) if k not in (*lacking, *batched))
        leading = cases.rng.random() < 0.5
        axes = tuple(k + (0 if leading else len(given) - 1) for k in range(len(window)))
        updates = (*window, *given[:-1]) if leading else (*given[:-1], *window)
        numbers, where = (axes, lacking, indexed, batched, batched), cases.indices(given, shape[-1])
        if mode == Mode.PROMISE_IN_BOUNDS:
            where = where % 2
        read = partial(lax.gather, dimension_numbers=lax.GatherDimensionNumbers(*numbers))
        cases.add(f"gather {mode.name}", partial(read, slice_sizes=sizes, mode=mode), shape, where)
        options = {"dimension_numbers": lax.ScatterDimensionNumbers(*numbers), "mode": mode}
        # Which of several writes to one place wins is not defined, so they are all the same.
        same = np.broadcast_to(cases.edges((1,) * len(updates)), (ROWS, *updates))
        cases.add(f"scatter {mode.name}", partial(lax.scatter, **options), shape, where, same)
        name = f"scatter_{next(combiners)}"
        operands = cases.whole(shape), where, cases.whole(updates, [-2, -1, 1, 2])
        write = partial(getattr(lax, name), **options)
        cases.add(f"{name} {mode.name}", write, *operands, signed_zeros=False)
    cases.add(
        "apply",
        lambda x, i: x.at[i].apply(lambda v: v * v),
        cases.whole((5,)),
        cases.indices((), 5),
    )


def reductions(cases):
    kind = cases.dtype.kind
    names = [
        "max",
        "min",
        *(["sum", "prod"] * (kind != "b")),
        *(["and", "or", "xor"] * (kind != "f")),
    ]
    for shape in [*SHAPES, *EMPTY]:
        rank = len(shape)
        for axes in sorted({(0,), (rank - 1,), tuple(range(rank))}):

            def totals(x, axes=axes):
                results = [getattr(lax, f"reduce_{name}")(x, axes) for name in names]
                if len(axes) == 1 and kind != "b":
                    for k, running in enumerate([lax.cumsum, lax.cumprod, lax.cummax, lax.cummin]):
                        results.append(running(x, axes[0], (k + x.size) % 2 == 0))
                return results

            def positions(x, axis=axes[0]):
                return lax.argmax(x, axis, np.int32), lax.argmin(x, axis, np.int64)

            x = cases.whole(shape, [-1, 1] * 3 + [2, -0.5])
            cases.add(f"totals {axes}", totals, x, signed_zeros=False)
            if len(axes) == 1 and shape[axes[0]]:
                cases.add(f"positions {axes}", positions, shape)


def windows(cases):
    for shape in [(5,), (3, LONG), (LONG, LONG)]:
        rank = len(shape)

        def pooled(x, rank=rank):
            low, high = (
                (-np.inf, np.inf)
                if x.dtype.kind == "f"
                else map(partial(getattr, np.iinfo(x.dtype)), ["min", "max"])
            )
            sizes, twos, padding = (2,) * (rank - 1) + (3,), (2,) * rank, [(1, 2)] * rank
            return [
                lax.reduce_window(x, x.dtype.type(0), lax.add, sizes, twos, padding, twos, twos),
                lax.reduce_window(x, x.dtype.type(0), lax.add, x.shape, (1,) * rank, "SAME"),
                lax.reduce_window(x, x.dtype.type(low), lax.max, sizes, twos, "SAME"),
                lax.reduce_window(x, x.dtype.type(high), lax.min, sizes, (1,) * rank, "VALID"),
            ]

        cases.add("windows", pooled, cases.whole(shape), signed_zeros=False)
    for shape in [(3,), (2, LONG), (LONG, 3, LONG), (3, 0)]:

        def folded(x, y):
            def both(a, b):
                return a[0] + b[0], lax.max(a[1], b[1])

            rank = x.ndim
            inits = x.dtype.type(0), y.dtype.type(0)
            return [lax.reduce((x, y), inits, both, axes) for axes in [(rank - 1,), range(rank)]]

        cases.add("reduce", folded, cases.whole(shape), cases.indices(shape, 5), signed_zeros=False)


def products(cases):
    sizes = [(2, 3, 4), (1, LONG, 1), (3, 131, 2), (LONG, 2, LONG), (13, LONG, 11), (7, 7, 7)]
    for m, k, n in [*sizes, (LONG, LONG, LONG), (2, 0, LONG), (0, LONG, 2), (LONG, 0, LONG)]:

        def dots(a, b):
            return (
                a @ b,
                a @ a.T,
                lax.dot_general(a, a, (((0,), (0,)), ((), ()))) if a.size < 200 else (),
            )

        cases.add("dots", dots, cases.whole((m, k)), cases.whole((k, n)), signed_zeros=False)
    for spec, *shapes in [
        ("ibk,kjb->bij", (2, 3, LONG), (LONG, LONG, 3)),
        ("ijk,kj->i", (LONG, 3, LONG), (LONG, 3)),
        ("i,j->ij", (LONG,), (LONG,)),
    ]:
        cases.add(spec, partial(jnp.einsum, spec), *map(cases.whole, shapes), signed_zeros=False)
    if cases.dtype.kind != "f":
        return
    for signal, kernel, strides, padding, options in [
        ((1, 1, 5), (1, 1, 3), (1,), [(2, 2)], {}),
        ((1, 1, 30), (1, 1, LONG), (2,), [(-1, 4)], {"rhs_dilation": (2,)}),
        ((2, 4, LONG), (6, 2, 3), (1,), [(1, 0)], {"feature_group_count": 2, "lhs_dilation": (2,)}),
        ((4, 1, 4, 5), (2, 1, 2, 2), (1, 2), "SAME", {"batch_group_count": 2}),
    ]:
        convolve = partial(
            lax.conv_general_dilated, window_strides=strides, padding=padding, **options
        )
        # Whether the padding counts as a factor of 0 beside an infinite weight is not defined.
        weights = np.nan_to_num(cases.whole(kernel), posinf=1, neginf=1)
        cases.add("convolve", convolve, cases.whole(signal), weights, signed_zeros=False)


def control_flow(cases):
    def turn(state, row):
        a, b = state
        return (b[::-1], a + row), a.T

    for shape in [(3,), (LONG, LONG)]:
        x, y, count = cases.whole(shape), cases.whole(shape), cases.indices((), 3, "int32")
        for length, reverse in [(0, False), (1, False), (LONG, True)]:
            scan = partial(lambda r, x, y, rows: lax.scan(turn, (x, y), rows, reverse=r), reverse)
            cases.add("scan", scan, x, y, cases.whole((length, *shape)), signed_zeros=False)

        def repeated(x, y, count):
            return lax.fori_loop(0, count % 4, lambda _, s: (s[1].T, s[0][::-1]), (x, y))

        def guarded(x, count):  # the loop would not end where the branch is not taken
            def down():
                return lax.while_loop(
                    lambda s: s[0] != 0, lambda s: (s[0] - 1, s[1][::-1]), (count, x)
                )[1]

            return lax.cond((count >= 0) & (count < 9), down, lambda: x)

        def switch(x, y, k):
            return lax.switch(k, [lambda: x, lambda: y.T, lambda: x[::-1]])

        cases.add("while", repeated, x, y, count)
        cases.add(
            "mapped while",
            jax.vmap(repeated, (0, 0, 0)),
            *(np.stack([a, a[::-1]], 1) for a in (x, y, count)),
        )
        cases.add("guarded", guarded, x, count)
        cases.add("switch", switch, x, y, count)
        cases.add("select_n", lambda x, y, k: lax.select_n(k % 3, x, y, x[::-1]), x, y, count)


def miscellany(cases):
    def double(x):
        return x + x

    with_jvp, with_vjp = jax.custom_jvp(double), jax.custom_vjp(double)
    with_jvp.defjvps(lambda t, *_: t)
    with_vjp.defvjp(lambda x: (x, None), lambda _, t: (t,))
    with_batch_rule = jax.custom_batching.custom_vmap(double)
    with_batch_rule.def_vmap(lambda _, mapped, x: (x + x, mapped[0]))
    info = np.finfo(cases.dtype)

    def closed_call(x):  # only JAX's transformations make one
        closed = jax.make_jaxpr(jax.jit(double))(x)
        (eqn,) = closed.jaxpr.eqns
        params = {"call_jaxpr": eqn.params["jaxpr"]}
        jaxpr = closed.jaxpr.replace(
            eqns=[eqn.replace(primitive=primitives.closed_call_p, params=params)]
        )
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, ()))(x)

    functions = {
        "jit": jax.jit(double),
        "closed_call": closed_call,
        "searchsorted": lambda x: jnp.searchsorted(np.arange(-3, 9, dtype=x.dtype), x),
        "remat": jax.checkpoint(double),
        "custom_jvp": with_jvp,
        "custom_vjp": with_vjp,
        "custom_vmap": with_batch_rule,
        "platform": lambda x: lax.platform_dependent(x, tpu=lax.neg, default=double),
        "linear_solve": lambda x: lax.custom_linear_solve(lax.neg, x, lambda _, b: -b),
        "identities": lambda x: lax.optimization_barrier(
            checkpoint_name(jax.device_put(lax.stop_gradient(jnp.copy(x))), "x")
        ),
        "reduce_precision": lambda x: lax.reduce_precision(x, info.nexp, info.nmant),
        "empty": lambda x: lax.empty(x.shape, x.dtype).at[:].set(x),
        "drop": lambda x: [drop_p.bind(x, x != -np.inf, infinities=flag) for flag in (False, True)],
        "rsqrt": lambda x: lax.rsqrt(
            jnp.where(x > 0, np.where(np.arange(LONG) % 2, 0.25, np.inf).astype(x.dtype), x)
        ),
    }
    for name, function in functions.items():
        cases.add(name, function, (LONG,))
    x, y = cases.whole((LONG,)), cases.whole((3,))
    cases.add("polyval", jnp.polyval, y, x, signed_zeros=False)
    cases.add("scalars", lambda x, y: (x * y[0], lax.sub(x[None], y[:, None])), x, y)
    if hasattr(lax, "one_minus_square"):
        cases.add("one_minus_square", lax.one_minus_square, x)
        cases.add("fmuladd", lambda x, y: lax.fmuladd(x, y[0], x), x, y, signed_zeros=False)
    wide = np.float64 if cases.dtype == np.float32 else np.float32
    cases.add("mul to another type", partial(lax.mul, out_dtype=wide), (LONG,), (LONG,))
    small = [cases.indices((LONG,), 100, "int8") for _ in range(2)]
    cases.add("widening mul", partial(lax.mul, out_dtype=np.int32), *small)
    cases.add("widening dot", partial(lax.dot, preferred_element_type=np.int32), *small)


GROUPS = {
    movement: DTYPES,
    indexing: DTYPES,
    reductions: DTYPES,
    windows: [dtype for dtype in DTYPES if dtype != "bool"],
    products: DTYPES,
    control_flow: ["float32", "float64", "int8", "bool"],
    miscellany: ["float32", "float64"],
}
