"""Calibrate a file against model visibilities, and apply the gains with pyuvdata."""

import attrs
from astropy import units as u
from pyuvdata import UVData
from pyuvdata.utils import uvcalibrate

import bayescal as bc

# A mock observation stands in for your own files.
attrs.evolve(bc.scenario(), channels=6, integrations=5).run().write("mock", overwrite=True)

# For raw data, add gains="their.omni.calfits".
data = bc.read_visibilities("mock/data.uvh5", pol="nn", band=(160 * u.MHz, 165 * u.MHz))

# The model is the known sky. The automatic sky stands for whatever it lacks.
sky = [bc.ModelFiles(files="mock/model.uvh5"), bc.AutomaticSky()]
solution = bc.Calibrator(sky=sky).calibrate(data)
print(solution)

uvdata = UVData.from_file("mock/data.uvh5")
uvcalibrate(uvdata, solution.to_uvcal())
print("The data are now in", uvdata.vis_units)
