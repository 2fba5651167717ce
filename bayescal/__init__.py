"""Bayesian absolute calibration of redundant radio interferometers.

The names in `__all__`, and the modules `fields`, `metrics`, `plots` and `testing`, are the public
interface. They load on first use, which keeps the command line quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayescal.cache import Cache
    from bayescal.calibrator import Calibrator
    from bayescal.comparison import Comparison, compare
    from bayescal.data import Antennas, Axes, Site, Visibilities
    from bayescal.errors import BayescalError, InputError
    from bayescal.gains.base import GainBasis, GainModel, Modes
    from bayescal.gains.spectral import FourierGains, FreeGains
    from bayescal.gains.temporal import DriftingGains, IndependentGains
    from bayescal.instrument.arrays import Array, HeaderArray, HexArray, TableArray
    from bayescal.instrument.beams import AiryBeam, Beam, GaussianBeam
    from bayescal.instrument.coordinates import Directions
    from bayescal.instrument.distorted_beam import DistortedBeam
    from bayescal.instrument.noise import AutocorrelationNoise, RadiometerNoise, TimeDifferenceNoise
    from bayescal.instrument.pyuvdata_beam import PyuvdataBeam
    from bayescal.io.loading import read_visibilities
    from bayescal.io.store import Results, load
    from bayescal.io.summary import save
    from bayescal.priors import LogNormal, Normal, Uniform
    from bayescal.problem import Problem, Samples
    from bayescal.progress import Progress
    from bayescal.samplers.base import Sampler
    from bayescal.samplers.ensemble import Emcee
    from bayescal.samplers.importance import ImportanceSampler
    from bayescal.samplers.nested import Dynesty
    from bayescal.simulation.scenarios import scenario
    from bayescal.simulation.simulator import MockObservation, Simulation
    from bayescal.sky.automatic import AutomaticSky
    from bayescal.sky.base import FittedSky, Observation, SkyComponent
    from bayescal.sky.envelopes import FittedEnvelopes
    from bayescal.sky.fitted import FittedDiffuse, FittedPixels, FittedSources, IsotropicSky
    from bayescal.sky.maps import DiffuseSky, GlobalSkyModel, HealpixMap
    from bayescal.sky.measurement import Sources, SourceSky
    from bayescal.sky.model_files import ModelFiles
    from bayescal.sky.sources import Catalogue, PointSource
    from bayescal.sky.spectra import CurvedPowerLaw, PowerLaw, SpectralModel, TabulatedSpectrum
    from bayescal.sky.synthetic import RandomField, SyntheticDiffuse, SyntheticSources
    from bayescal.solution import Solution

__all__ = [
    "AiryBeam",
    "Antennas",
    "Array",
    "AutocorrelationNoise",
    "AutomaticSky",
    "Axes",
    "BayescalError",
    "Beam",
    "Cache",
    "Calibrator",
    "Catalogue",
    "Comparison",
    "CurvedPowerLaw",
    "DiffuseSky",
    "Directions",
    "DistortedBeam",
    "DriftingGains",
    "Dynesty",
    "Emcee",
    "FittedDiffuse",
    "FittedEnvelopes",
    "FittedPixels",
    "FittedSky",
    "FittedSources",
    "FourierGains",
    "FreeGains",
    "GainBasis",
    "GainModel",
    "GaussianBeam",
    "GlobalSkyModel",
    "HeaderArray",
    "HealpixMap",
    "HexArray",
    "ImportanceSampler",
    "IndependentGains",
    "InputError",
    "IsotropicSky",
    "LogNormal",
    "MockObservation",
    "ModelFiles",
    "Modes",
    "Normal",
    "Observation",
    "PointSource",
    "PowerLaw",
    "Problem",
    "Progress",
    "PyuvdataBeam",
    "RadiometerNoise",
    "RandomField",
    "Results",
    "Sampler",
    "Samples",
    "Simulation",
    "Site",
    "SkyComponent",
    "Solution",
    "SourceSky",
    "Sources",
    "SpectralModel",
    "SyntheticDiffuse",
    "SyntheticSources",
    "TableArray",
    "TabulatedSpectrum",
    "TimeDifferenceNoise",
    "Uniform",
    "Visibilities",
    "compare",
    "load",
    "read_visibilities",
    "save",
    "scenario",
]

_HOMES = {
    "cache": "Cache",
    "calibrator": "Calibrator",
    "comparison": "Comparison compare",
    "data": "Antennas Axes Site Visibilities",
    "errors": "BayescalError InputError",
    "gains.base": "GainBasis GainModel Modes",
    "gains.spectral": "FourierGains FreeGains",
    "gains.temporal": "DriftingGains IndependentGains",
    "instrument.arrays": "Array HeaderArray HexArray TableArray",
    "instrument.beams": "AiryBeam Beam GaussianBeam",
    "instrument.coordinates": "Directions",
    "instrument.distorted_beam": "DistortedBeam",
    "instrument.noise": "AutocorrelationNoise RadiometerNoise TimeDifferenceNoise",
    "instrument.pyuvdata_beam": "PyuvdataBeam",
    "io.loading": "read_visibilities",
    "io.store": "Results load",
    "io.summary": "save",
    "priors": "LogNormal Normal Uniform",
    "progress": "Progress",
    "problem": "Problem Samples",
    "samplers.base": "Sampler",
    "samplers.ensemble": "Emcee",
    "samplers.importance": "ImportanceSampler",
    "samplers.nested": "Dynesty",
    "simulation.scenarios": "scenario",
    "simulation.simulator": "MockObservation Simulation",
    "sky.automatic": "AutomaticSky",
    "sky.envelopes": "FittedEnvelopes",
    "sky.base": "FittedSky Observation SkyComponent",
    "sky.fitted": "FittedDiffuse FittedPixels FittedSources IsotropicSky",
    "sky.maps": "DiffuseSky GlobalSkyModel HealpixMap",
    "sky.measurement": "SourceSky Sources",
    "sky.model_files": "ModelFiles",
    "sky.sources": "Catalogue PointSource",
    "sky.spectra": "CurvedPowerLaw PowerLaw SpectralModel TabulatedSpectrum",
    "sky.synthetic": "RandomField SyntheticDiffuse SyntheticSources",
    "solution": "Solution",
}
_MODULES = ("fields", "metrics", "plots", "testing")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"bayescal.{name}")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"bayescal.{module}"), name)
    raise AttributeError(f"module 'bayescal' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
