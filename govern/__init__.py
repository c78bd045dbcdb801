"""Constrained feedback control with governors: design studies, verification and embedded C."""

from pathlib import Path

from .commands.batch.sweeping import sweep
from .commands.batch.tuning import tune
from .commands.comparison import compare
from .commands.exporting import export_c
from .commands.exporting_fmu import export_fmu
from .commands.reproduction import Reproduced, reproduce
from .commands.running import run
from .commands.verification import verify_design
from .embed.controller import Controller
from .engine.compiler import PerformanceWarning
from .engine.integrators import Solver, runge_kutta
from .engine.prediction import Predictor
from .engine.prediction_program import Ending
from .errors import InfeasibleError, InputError, ModelError
from .governors.base import Decision, Outcome, Pilot, Situation
from .governors.goals.route import Route
from .governors.governor import Governor
from .governors.governor_program import GovernorProgram
from .governors.kinds.command import CommandGovernor
from .governors.kinds.convergence import ConvergenceGovernor
from .governors.kinds.explicit import ExplicitGovernor
from .governors.kinds.linear import LinearGovernor
from .governors.kinds.plan import PlanGovernor
from .governors.kinds.reference import ReferenceGovernor
from .governors.kinds.safety_filter import SafetyFilter
from .governors.parameter import Fleet, Grid, ParameterGovernor
from .governors.sets.admissible_set import AdmissibleSet, admissible_set
from .governors.sets.levels import LevelSolver, quadratic_level
from .governors.sets.linear_loop import linear_loop
from .governors.sets.terminal import TerminalSet
from .laws.one_step import one_step_input
from .laws.riccati import RiccatiObserver, riccati_law
from .loop.closed_loop import ClosedLoop
from .loop.equations import union
from .loop.input_sets import Ball, Box, Polytope
from .loop.logic import all_of, any_of
from .loop.maps import Map
from .loop.parts import Boundary, Cartesian, Constraint, Law, Output, Plant, Schedule, Truth
from .loop.signals import Array, Expression, Parameter, Signals
from .loop.status import Status
from .loop.uncertainty import Uncertainty
from .loop.values import Values
from .output.panels import kappa_panels
from .output.results import Result, load_result
from .output.results import versions as _versions
from .scenario.catalogue import list_studies
from .scenario.schema import FaultsTable, OutputTable, Scenario, Table
from .scenario.study import Study, load_study, new_study
from .simulation.batch import simulate_many
from .simulation.batch_results import Batch
from .simulation.design import Design, Panel
from .simulation.faults import Faults
from .simulation.simulator import simulate
from .simulation.trajectory import Margin, Trajectory

__all__ = [
    "AdmissibleSet",
    "Array",
    "Ball",
    "Batch",
    "Boundary",
    "Box",
    "Cartesian",
    "ClosedLoop",
    "CommandGovernor",
    "Constraint",
    "Controller",
    "ConvergenceGovernor",
    "Decision",
    "Design",
    "Ending",
    "ExplicitGovernor",
    "Expression",
    "Faults",
    "FaultsTable",
    "Fleet",
    "Governor",
    "GovernorProgram",
    "Grid",
    "InfeasibleError",
    "InputError",
    "Law",
    "LevelSolver",
    "LinearGovernor",
    "Map",
    "Margin",
    "ModelError",
    "Outcome",
    "Output",
    "OutputTable",
    "Panel",
    "Parameter",
    "ParameterGovernor",
    "PerformanceWarning",
    "Pilot",
    "PlanGovernor",
    "Plant",
    "Polytope",
    "Predictor",
    "ReferenceGovernor",
    "Reproduced",
    "Result",
    "RiccatiObserver",
    "Route",
    "SafetyFilter",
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
    "Uncertainty",
    "Values",
    "admissible_set",
    "all_of",
    "any_of",
    "compare",
    "export_c",
    "export_fmu",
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
    "simulate_many",
    "sweep",
    "tune",
    "union",
    "verify_design",
]

__version__ = _versions()["govern-toolkit"]

_checkout = Path(__file__).resolve().parent.parent
if (_checkout / "pyproject.toml").is_file():
    __path__.append(str(_checkout))  # a wheel holds models/ and studies/ inside the package
