"""The symbolic description of a closed loop."""

from .casadi_hooks import hook_casadi

hook_casadi()
