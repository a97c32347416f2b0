"""Which products fuse with a sum, and so are not rounded.

A node may be computed in several loops, and has to have one value in all: the derivative of
`z.max()` looks for the entries that equal it. So this is decided here, and not left to a compiler
that sees each loop alone.
"""

from collections import Counter
from collections.abc import Iterable

from jaxopt_lite.backends.kernel.graph import Node, current_graph
from jaxopt_lite.backends.kernel.regions import inputs


def fuse_products(roots: Iterable[Node]) -> None:
    """Turn each sum that is the only use of a product into a `muladd`, in place."""
    uses, pending = Counter[Node](), list(roots)
    while pending:
        node = pending.pop()
        uses[node] += 1
        if uses[node] == 1:
            pending += inputs(node)
    copied = current_graph().copied
    for node in uses:
        if node.op not in ("add", "sub") or node.dtype.kind != "f" or node in copied:
            continue
        for k, product in enumerate(node.operands):
            is_beside = (product.free, product.varying) == (node.free, node.varying)
            if product.op == "mul" and uses[product] == 1 and is_beside:
                (a, b), c = product.operands, node.operands[1 - k]
                if node.op == "sub":
                    a, c = (-a, c) if k else (a, -c)
                node.op, node.operands = "muladd", (a, b, c)
                break
