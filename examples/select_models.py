"""Choose a spectral and a temporal model by evidence."""

import attrs
import numpy as np

import bayescal as bc

# The missing sky has an index of −2.6, and the amplitude drifts by 2% in five minutes.
mock = bc.Simulation(
    sky=[bc.SyntheticDiffuse(), bc.SyntheticSources(min_flux=1)],
    missing=bc.RandomField(index=-2.6),
    amplitude=np.linspace(0.99, 1.01, 10)[:, None],
).run()

# With free gains the data could not tell the sky's spectrum from the instrument's.
smooth = bc.FourierGains()
drifting = bc.Calibrator(
    sky=[mock.known_sky, bc.FittedDiffuse()], gains=bc.DriftingGains(base=smooth)
)

temporal = bc.compare(
    {"drift": drifting, "constant": attrs.evolve(drifting, gains=smooth)}, mock.visibilities
)
print(temporal, end="\n\n")


def with_index(index):
    diffuse = bc.FittedDiffuse(spectrum=bc.PowerLaw(index, index_scatter=0.02))
    return attrs.evolve(drifting, sky=[mock.known_sky, diffuse])


spectral = bc.compare(
    {f"index {index}": with_index(index) for index in (-1.6, -2.6, -3.6)}, mock.visibilities
)
print(spectral)
