"""Discrete problems that have methods of their own: search, assignment, transport, scheduling."""

from jaxopt_lite.discrete.enumeration import exhaustive
from jaxopt_lite.discrete.matching import Assignment, assignment
from jaxopt_lite.discrete.scheduling import Schedule, johnson
from jaxopt_lite.discrete.shipping import Shipment, transportation

__all__ = [
    "Assignment",
    "Schedule",
    "Shipment",
    "assignment",
    "exhaustive",
    "johnson",
    "transportation",
]
