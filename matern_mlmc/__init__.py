"""Multilevel Monte Carlo for flow through media with a Matérn log-conductivity.

Only the names here are public. They are imported on first use, so that a model without finite
elements, or the command's help, does not wait for DOLFINx.
"""

import importlib
from typing import TYPE_CHECKING, Any

from matern_mlmc import launcher

if TYPE_CHECKING:
    from matern_mlmc.errors import InputError as InputError
    from matern_mlmc.errors import SampleError as SampleError
    from matern_mlmc.errors import SetupError as SetupError
    from matern_mlmc.estimators.continuation import cmlmc as cmlmc
    from matern_mlmc.estimators.diagnostics import check as check
    from matern_mlmc.estimators.hierarchies import optimal_hierarchy as optimal_hierarchy
    from matern_mlmc.estimators.monte_carlo import mc as mc
    from matern_mlmc.estimators.monte_carlo import mlmc as mlmc
    from matern_mlmc.estimators.multi_index import mimc as mimc
    from matern_mlmc.estimators.multi_index import miqmc as miqmc
    from matern_mlmc.estimators.planning import plan as plan
    from matern_mlmc.estimators.quasi_monte_carlo import mlqmc as mlqmc
    from matern_mlmc.estimators.quasi_monte_carlo import qmc as qmc
    from matern_mlmc.estimators.randomised import unbiased as unbiased
    from matern_mlmc.estimators.replay import replay as replay
    from matern_mlmc.estimators.result import Result as Result
    from matern_mlmc.estimators.statistics import Distribution as Distribution
    from matern_mlmc.estimators.statistics import Probability as Probability
    from matern_mlmc.estimators.statistics import Quantile as Quantile
    from matern_mlmc.estimators.statistics import Std as Std
    from matern_mlmc.estimators.statistics import Variance as Variance
    from matern_mlmc.fem.diffusion import Diffusion as Diffusion
    from matern_mlmc.fem.equation import Equation as Equation
    from matern_mlmc.fem.form_model import FormModel as FormModel
    from matern_mlmc.fem.level import Level as Level
    from matern_mlmc.fields.functions import FieldSampler as FieldSampler
    from matern_mlmc.fields.functions import WhiteNoise as WhiteNoise
    from matern_mlmc.fields.karhunen_loeve import KarhunenLoeve as KarhunenLoeve
    from matern_mlmc.fields.matern import Matern as Matern
    from matern_mlmc.geometry.hierarchy import MeshHierarchy as MeshHierarchy
    from matern_mlmc.grids.model import GridDiffusion as GridDiffusion
    from matern_mlmc.mapping import solution_maps as solution_maps
    from matern_mlmc.problem import Problem as Problem
    from matern_mlmc.quantities import Flux as Flux
    from matern_mlmc.quantities import Mean as Mean
    from matern_mlmc.quantities import Point as Point
    from matern_mlmc.quantities import Robin as Robin
    from matern_mlmc.quantities import SquaredL2 as SquaredL2
    from matern_mlmc.quantities import Well as Well
    from matern_mlmc.report.pages import write_report as write_report
    from matern_mlmc.report.realisations import write_fields as write_fields
    from matern_mlmc.runtime.samples import Samples as Samples
    from matern_mlmc.sampling.draws import Draws as Draws
    from matern_mlmc.sampling.draws import RandomDraws as RandomDraws
    from matern_mlmc.sampling.draws import shared_draws as shared_draws
    from matern_mlmc.sampling.function import FunctionModel as FunctionModel
    from matern_mlmc.sampling.model import Hints as Hints
    from matern_mlmc.sampling.model import Model as Model
    from matern_mlmc.sampling.points import Lattice as Lattice
    from matern_mlmc.sampling.points import Sobol as Sobol

_MODULES = {
    "errors": ["InputError", "SampleError", "SetupError"],
    "estimators.continuation": ["cmlmc"],
    "estimators.diagnostics": ["check"],
    "estimators.hierarchies": ["optimal_hierarchy"],
    "estimators.monte_carlo": ["mc", "mlmc"],
    "estimators.multi_index": ["mimc", "miqmc"],
    "estimators.planning": ["plan"],
    "estimators.quasi_monte_carlo": ["mlqmc", "qmc"],
    "estimators.randomised": ["unbiased"],
    "estimators.replay": ["replay"],
    "estimators.result": ["Result"],
    "fem.diffusion": ["Diffusion"],
    "fem.equation": ["Equation"],
    "fem.level": ["Level"],
    "fem.form_model": ["FormModel"],
    "fields.functions": ["FieldSampler", "WhiteNoise"],
    "fields.karhunen_loeve": ["KarhunenLoeve"],
    "fields.matern": ["Matern"],
    "geometry.hierarchy": ["MeshHierarchy"],
    "grids.model": ["GridDiffusion"],
    "estimators.statistics": ["Distribution", "Probability", "Quantile", "Std", "Variance"],
    "mapping": ["solution_maps"],
    "report.pages": ["write_report"],
    "report.realisations": ["write_fields"],
    "problem": ["Problem"],
    "quantities": ["Flux", "Mean", "Point", "Robin", "SquaredL2", "Well"],
    "runtime.samples": ["Samples"],
    "sampling.draws": ["Draws", "RandomDraws", "shared_draws"],
    "sampling.function": ["FunctionModel"],
    "sampling.model": ["Hints", "Model"],
    "sampling.points": ["Lattice", "Sobol"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = [*_HOMES]

# A script that uses one of these shares its runs among MPI ranks, and should print once.
_SHARED = {"Diffusion", "FormModel", "FunctionModel", "GridDiffusion", "Problem", "check"}
_SHARED |= {"cmlmc", "mc", "mimc", "miqmc", "mlmc", "mlqmc", "qmc", "solution_maps", "unbiased"}

if launcher.launched_ranks() > 1:
    launcher.abort_on_exception()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _SHARED and launcher.launched_ranks() > 1:
        importlib.import_module(f"{__name__}.runtime.ranks").world()
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
