"""Fit a dish's diameter and a source's flux, by giving priors in place of numbers."""

import attrs

import bayescal as bc

faint = bc.SyntheticSources(min_flux=1)
source = bc.PointSource(ra="168 deg", dec="-28 deg", flux="65 Jy")
mock = bc.Simulation(
    sky=[faint, source],
    missing=bc.SyntheticSources(min_flux=0.7, max_flux=1),
    beam=bc.AiryBeam(diameter="14.4 m"),
    channels=4,
    integrations=4,
).run()

# The catalogue says 50 Jy, and the drawings 14 m. The beam acts through the known sky, so that
# must be a map or a list of sources, not model visibilities.
doubtful = attrs.evolve(source, flux=bc.Normal(mean="50 Jy", std="15 Jy"))
calibrator = bc.Calibrator(
    sky=[faint, doubtful, bc.FittedSources()],
    beam=bc.AiryBeam(diameter=bc.Normal(mean="14 m", std="0.5 m")),
)
solution = calibrator.calibrate(mock.visibilities)
print(solution)
samples = solution.to_anesthetic()
print(samples[["airy.diameter", "point_source.flux"]].corr())
