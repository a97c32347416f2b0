"""A `control.Task` for Ipopt and for fatrop, through casadi: the same RK4, from the same guess."""

import casadi
import numpy as np


def peer(task, name, **settings):
    """Return a function from the first state to the least cost (NaN if it fails) and the controls.

    The variables go stage by stage, as fatrop needs them. A free final time is one more state.
    """
    n, m, count = len(task.centre), len(task.lower), task.intervals
    width = n + task.free_time
    states = [casadi.SX.sym("x", width) for _ in range(count + 1)]
    controls = [casadi.SX.sym("u", m) for _ in range(count)]
    state0, step = casadi.SX.sym("state0", n), _interval(task)
    cost, rows, equal = 0, [], []

    def add(values, is_equality):
        rows.append(casadi.vcat(values))
        equal.extend([is_equality] * rows[-1].numel())

    for k, x in enumerate(states):
        if k < count:
            end, part = step(x, controls[k])
            cost += part
            add([states[k + 1] - end], True)
        if k == 0:
            add([x[:n] - state0], True)
        elif task.path:  # none of the tasks' depends on the control
            add(task.path(casadi, x, None), False)
    if task.terminal:
        add(task.terminal(casadi, x), True)
    if task.terminal_cost:
        cost += task.terminal_cost(casadi, x)
    elif not task.running_cost:
        cost = x[n]

    def by_stage(state, control):
        return np.concatenate([np.tile(np.append(state, control), count), state])

    variables = casadi.vcat([v for pair in zip(states, [*controls, []], strict=True) for v in pair])
    program = {"x": variables, "p": state0, "f": cost, "g": casadi.vcat(rows)}
    options = {"print_time": False, "equality": equal, name: {"print_level": 0} | settings}
    if name == "fatrop":
        options["structure_detection"] = "auto"
    else:
        options[name]["sb"] = "yes"
    solver = casadi.nlpsol("control", name, program, options)
    least = np.append(np.full(n, -np.inf), [1e-3 * task.final_time] * task.free_time)
    limits = {
        "lbx": by_stage(least, task.lower),
        "ubx": by_stage(np.full(width, np.inf), task.upper),
        "lbg": np.where(equal, 0, -np.inf),
        "ubg": 0,
    }

    def solve(start):
        guess = by_stage(np.append(start, [task.final_time] * task.free_time), task.guess[0])
        found = solver(x0=guess, p=start, **limits)
        stages = found["x"].full()[:-width].reshape(count, -1)
        return float(found["f"]) if solver.stats()["success"] else np.nan, stages[:, width:]

    return solve


def _interval(task):
    n = len(task.centre)
    x, u = casadi.SX.sym("x", n + task.free_time), casadi.SX.sym("u", len(task.lower))
    h = (x[n] if task.free_time else task.final_time) / task.intervals

    def field(z):
        cost = task.running_cost(casadi, z, u) if task.running_cost else 0
        return casadi.vcat([*task.dynamics(casadi, z, u), cost])

    z = casadi.vcat([x[:n], 0])
    k1 = field(z)
    k2 = field(z + h / 2 * k1)
    k3 = field(z + h / 2 * k2)
    z += h / 6 * (k1 + 2 * k2 + 2 * k3 + field(z + h * k3))
    return casadi.Function("interval", [x, u], [casadi.vcat([z[:n], x[n:, 0]]), z[n]])
