"""A plant in SciPy, with a real delay line. It shares no code with govern."""

import numpy as np
from scipy.integrate import solve_ivp


def flown(rate, command, start, first_input, hold, delay, duration, points=3):
    """The times and the states, between samples too, and the commands. `rate` takes (t, x, u)."""
    sent, times, states = [], [0.0], [np.array(start, dtype=float)]
    for k in range(round(duration / hold)):
        sent.append(np.array(command(k * hold, states[-1])))
        cuts = np.unique(np.round([0, delay / hold % 1, 1], 9))
        for a, b in zip(hold * (k + cuts[:-1]), hold * (k + cuts[1:]), strict=True):
            index = int(np.floor(((a + b) / 2 - delay) / hold))
            u = sent[index] if index >= 0 else np.array(first_input)
            inside = np.linspace(a, b, points + 1)[1:]
            path = solve_ivp(
                rate, (a, b), states[-1], t_eval=inside, args=(u,), rtol=1e-9, atol=1e-11
            )
            times += list(path.t)
            states += list(path.y.T)
    return np.array(times), np.array(states), np.array(sent)
