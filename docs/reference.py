"""A MkDocs hook that lists every public name on the reference page, so that none is forgotten."""

import inspect
from collections import defaultdict

import jaxopt_lite as jl

_TITLES = {
    "fitting": "Fitting",
    "minimization": "Smooth minimization",
    "smooth": "Smooth minimization",
    "steps": "Line searches",
    "constrained": "Nonlinear constraints",
    "nonsmooth": "Nonsmooth minimization",
    "derivative_free": "Without derivatives",
    "global_search": "Global minimization",
    "scalar": "One variable",
    "roots": "Equations",
    "optimal_control": "Optimal control",
    "convex": "Convex programs",
    "discrete": "Integer programs",
    "interface": "Results and batches",
    "core": "Results and batches",
    "backends": "Results and batches",
}


def on_page_markdown(markdown, page, **_):
    """Append a section for each family, and one for each public module."""
    if page.file.src_uri != "reference.md":
        return markdown
    families, modules = defaultdict(list), {}
    for name in jl.__all__:
        value = getattr(jl, name)
        if inspect.ismodule(value):
            modules[f"`jl.{name}`"] = [getattr(value, member) for member in value.__all__]
        else:
            folder = [part for part in value.__module__.split(".")[:-1] if part in _TITLES][-1]
            families[_TITLES[folder]].append(value)
    sections = {title: families[title] for title in _TITLES.values()} | modules
    for title, values in sections.items():
        markdown += f"\n\n## {title}\n\n" + "\n".join(
            map(_entry, sorted(values, key=inspect.isclass))
        )
    return markdown


def _entry(value):
    """Name the defining module: in its package, a function hides the file of the same name."""
    is_settings = hasattr(value, "__dataclass_fields__") and hasattr(value, "step")
    is_rule = ".linesearch." in value.__module__
    options = "    options: {members: false}\n" if is_settings or is_rule else ""
    return f"::: {value.__module__}.{value.__qualname__}\n{options}"
