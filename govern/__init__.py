"""Constrained feedback control with governors: design studies, verification and embedded C."""

from pathlib import Path

from .design import Design, Panel
from .errors import InfeasibleError, InputError, ModelError
from .governors.admissible_set import AdmissibleSet, admissible_set
from .governors.base import Decision, Governor, Outcome, Pilot, Situation
from .governors.command import CommandGovernor
from .governors.convergence import ConvergenceGovernor
from .governors.explicit import ExplicitGovernor
from .governors.linear import LinearGovernor
from .governors.linear_model import linear_loop
from .governors.parameter import Fleet, Grid, ParameterGovernor
from .governors.reference import ReferenceGovernor
from .governors.scalar import TerminalSet
from .integrate import Solver, runge_kutta
from .levels import LevelSolver, quadratic_level
from .loop.closed_loop import ClosedLoop
from .loop.input_sets import Ball, Box, Polytope
from .loop.parts import Boundary, Constraint, Law, Output, Plant, Schedule, Truth
from .loop.signals import Array, Expression, Parameter, Signals
from .loop.status import Status
from .native import PerformanceWarning
from .one_step import one_step_input
from .predict import Ending
from .predictor import Predictor
from .riccati import RiccatiObserver, riccati_law
from .simulation import simulate
from .study.catalogue import list_studies
from .study.comparison import compare
from .study.exporting import export_c
from .study.panels import kappa_panels
from .study.reproduction import Reproduced, reproduce
from .study.results import Result, load_result
from .study.running import run
from .study.scenario import Study, load_study, new_study
from .study.schema import Scenario, Table
from .study.sweeping import sweep
from .study.tuning import tune
from .study.verification import verify_design
from .trajectory import Trajectory

__all__ = [
    "AdmissibleSet",
    "Array",
    "Ball",
    "Boundary",
    "Box",
    "ClosedLoop",
    "CommandGovernor",
    "Constraint",
    "ConvergenceGovernor",
    "Decision",
    "Design",
    "Ending",
    "ExplicitGovernor",
    "Expression",
    "Fleet",
    "Governor",
    "Grid",
    "InfeasibleError",
    "InputError",
    "Law",
    "LevelSolver",
    "LinearGovernor",
    "ModelError",
    "Outcome",
    "Output",
    "Panel",
    "Parameter",
    "ParameterGovernor",
    "PerformanceWarning",
    "Pilot",
    "Plant",
    "Polytope",
    "Predictor",
    "ReferenceGovernor",
    "Reproduced",
    "Result",
    "RiccatiObserver",
    "Scenario",
    "Schedule",
    "Signals",
    "Situation",
    "Solver",
    "Status",
    "Study",
    "Table",
    "TerminalSet",
    "Trajectory",
    "Truth",
    "admissible_set",
    "compare",
    "export_c",
    "kappa_panels",
    "linear_loop",
    "list_studies",
    "load_result",
    "load_study",
    "new_study",
    "one_step_input",
    "quadratic_level",
    "reproduce",
    "riccati_law",
    "run",
    "runge_kutta",
    "simulate",
    "sweep",
    "tune",
    "verify_design",
]

_checkout = Path(__file__).resolve().parent.parent
if (_checkout / "pyproject.toml").is_file():
    __path__.append(str(_checkout))  # a wheel holds models/ and studies/ inside the package
