"""Making a pyuvdata `UVBeam` fit to interpolate."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import CubicSpline

from bayescal.core.data import Real
from bayescal.core.errors import InputError

if TYPE_CHECKING:
    from pyuvdata import UVBeam


def standardise(beam: "UVBeam") -> float:
    """Change a beam in place, and return the zenith angle in rad up to which it has values.

    Its peak power becomes 1, its components lie along azimuth and zenith angle, and its grid goes
    all round from an azimuth of 0, or has all HEALPix pixels.
    """
    efield, values = beam.beam_type == "efield", beam.data_array
    if not np.isfinite(values).all():
        raise InputError("The beam has values that are not finite.")
    if efield:
        vectors = beam.basis_vector_array
        values = np.einsum("vc...,vpf...->cpf...", vectors, values)[:2]
        unit = np.eye(2).reshape(2, 2, *[1] * (vectors.ndim - 2))
        beam.basis_vector_array = unit * np.ones(vectors.shape[2:])
        beam.Naxes_vec = beam.Ncomponents_vec = 2
    # pyuvdata's own normalisation is to the largest field component, which can be √2 too small.
    size = np.sqrt((np.abs(values) ** 2).sum(axis=0, keepdims=True)) if efield else np.abs(values)
    beam.data_array = values / size.max(axis=(0, 1, *range(3, values.ndim)), keepdims=True)
    if beam.pixel_coordinate_system == "healpix":
        return _fill_pixels(beam)
    if beam.pixel_coordinate_system != "az_za":
        raise InputError("The beam must be tabulated in azimuth and zenith angle, or on HEALPix.")
    return _turn_grid(beam)


def _turn_grid(beam: "UVBeam") -> float:
    _, columns = np.unique(np.round((beam.axis1_array + 1e-6) % (2 * np.pi), 4), return_index=True)
    azimuths, rows = beam.axis1_array[columns] % (2 * np.pi), np.argsort(beam.axis2_array)
    azimuths[0] -= 2 * np.pi * (azimuths[0] > 6)
    steps = np.diff(azimuths, append=azimuths[0] + 2 * np.pi)
    if (
        steps.max() > 2.01 * np.minimum(np.median(steps), np.pi / 4)
        or abs(beam.axis2_array.min()) > np.diff(beam.axis2_array[rows]).max()
    ):
        raise InputError("The beam's grid must begin at the zenith, and go all round it.")
    beam.axis1_array, beam.Naxes1 = azimuths[0] + steps.mean() * np.arange(len(steps)), len(steps)
    beam.axis2_array = beam.axis2_array[rows]
    beam.data_array = beam.data_array[..., rows, :][..., columns]
    # HERA's own dipole beam has a last step, from 359° to 0, of half the others.
    if np.ptp(steps) > 1e-3 * steps.min():
        beam.data_array = _resampled(beam.data_array, azimuths, beam.axis1_array)
    if beam.beam_type == "efield":
        beam.basis_vector_array = beam.basis_vector_array[..., : len(columns)]
    return float(beam.axis2_array[-1])


def _resampled(values: np.ndarray, azimuths: Real, wanted: Real) -> np.ndarray:
    """Interpolate the last axis round the circle."""
    closed = np.concatenate([values, values[..., :1]], axis=-1)
    knots = np.append(azimuths, azimuths[0] + 2 * np.pi)
    return CubicSpline(knots, closed, axis=-1, bc_type="periodic")(wanted)


def _fill_pixels(beam: "UVBeam") -> float:
    import healpy

    # Some files were shrunk to a coarser grid and kept their old nside.
    if healpy.isnpixok(beam.Npixels) and beam.pixel_array.max() == beam.Npixels - 1:
        beam.nside = healpy.npix2nside(beam.Npixels)
    every = np.arange(12 * beam.nside**2)
    zenith_angle, _ = healpy.pix2ang(beam.nside, every, nest=beam.ordering == "nested")
    max_zenith_angle = zenith_angle[np.setdiff1d(every, beam.pixel_array)].min(initial=np.pi)
    has_holes = zenith_angle[beam.pixel_array].max() > max_zenith_angle + 0.02
    if has_holes and max_zenith_angle < np.radians(89):
        raise InputError("The beam's pixels have holes above the horizon.")
    whole = np.zeros((*beam.data_array.shape[:-1], len(every)), dtype=beam.data_array.dtype)
    whole[..., beam.pixel_array] = beam.data_array
    beam.data_array, beam.pixel_array, beam.Npixels = whole, every, len(every)
    if beam.beam_type == "efield":
        beam.basis_vector_array = np.repeat(np.eye(2)[..., None], len(every), axis=2)
    return float(max_zenith_angle)
