"""The theory of linear programs as tools: forms, duality, vertices, sensitivity and games."""

from jaxopt_lite.convex.lp.forms import Program, StandardForm, dual, standard_form, vertices
from jaxopt_lite.convex.lp.games import Game, matrix_game
from jaxopt_lite.convex.lp.sensitivity import Prices, Ranges, ranging, reduced_cost, shadow_prices

__all__ = [
    "Game",
    "Prices",
    "Program",
    "Ranges",
    "StandardForm",
    "dual",
    "matrix_game",
    "ranging",
    "reduced_cost",
    "shadow_prices",
    "standard_form",
    "vertices",
]
