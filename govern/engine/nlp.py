"""IPOPT, quiet and tight."""

from typing import Any

import casadi as ca
import numpy as np

from ..loop.signals import Array


class Nlp:
    """Minimise f(x, p) subject to bounds on x and g(x, p). `ipopt` overrides its options."""

    def __init__(self, problem: dict[str, Any], **ipopt: Any) -> None:
        defaults = {"print_level": 0, "sb": "yes", "tol": 1e-11, "max_iter": 200}
        # By default IPOPT relaxes every bound a little, which would err on the unsafe side.
        defaults["bound_relax_factor"] = 0.0
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._solver = ca.nlpsol("nlp", "ipopt", problem, options | {"ipopt": defaults | ipopt})

    def __call__(self, **arguments: Any) -> tuple[Array, bool]:
        """The last iterate, and whether it is a local optimum. Check it before you use it."""
        x = np.ravel(self._solver(**arguments)["x"].full())
        stats = self._solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # how Ctrl-C comes out
            raise KeyboardInterrupt
        return x, bool(stats["success"] and np.all(np.isfinite(x)))
