"""Grouping the columns of a sparse matrix, so that one product gives a whole group."""

import math

import numpy as np


def color_columns(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], symmetric: bool = False
) -> np.ndarray:
    """Give each column a colour, such that no two of a colour share a row.

    This is the greedy rule of Curtis, Powell and Reid (J. Inst. Math. Appl. 13, 1974), fullest
    columns first. In a symmetric matrix a column gives its row too, so the colours above that
    column's may share the row (Powell and Toint, SIAM J. Numer. Anal. 16, 1979). Entry `(i, j)`
    is then read from whichever of the two columns has the lower colour.
    """
    counts = np.bincount(columns, minlength=shape[1])
    entries = np.split(rows[np.argsort(columns, kind="stable")], np.cumsum(counts)[:-1])
    colors = np.zeros(shape[1], int)
    taken = [0] * shape[0]  # for each row, a bit for every colour that may not enter it again
    highest = [math.inf] * shape[0]  # the highest colour that will be read in each row
    for column in np.argsort(-counts, kind="stable"):
        own = entries[column].tolist()
        forbidden = 0
        for row in own:
            forbidden |= taken[row]
        color = (~forbidden & (forbidden + 1)).bit_length() - 1  # the lowest bit that is clear
        colors[column] = color
        for row in own:
            if color <= highest[row]:
                taken[row] |= 1 << color
        if symmetric:
            highest[column] = color
            taken[column] &= (2 << color) - 1
    return colors
