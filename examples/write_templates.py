"""Marginalise templates of your own beside the built-in crosstalk, and weigh the evidence."""

import attrs
import numpy as np

import bayescal as bc


@attrs.frozen
class Offset(bc.TemplateSky):
    """One complex offset that all baselines share."""

    def templates(self, observation):
        # The shape is (time, frequency, baseline, template), and coefficients are real.
        return bc.Templates(shapes=np.array([1, 1j]).reshape(1, 1, 1, 2), std=3.0)


known, missing = bc.SyntheticSources(min_flux=1), bc.SyntheticSources(min_flux=0.7, max_flux=1)
mock = bc.Simulation(sky=known, missing=missing, channels=4, integrations=6).run()
data = mock.visibilities
crossed = np.not_equal(*data.pairs.T)
data = attrs.evolve(data, data=data.data + (3 + 0j) * crossed)

extras = {"none": [], "offset": [Offset()], "crosstalk": [bc.Crosstalk()]}
models = {
    name: bc.Calibrator(sky=[mock.known_sky, bc.FittedSources(), *extra])
    for name, extra in extras.items()
}
comparison = bc.compare(models, data)
print(comparison)

best = comparison["offset"]
print(best.samples.mean(best.samples.coefficients["Offset"]), best.warning_codes)
print({name: np.abs(values).mean() for name, values in best.sky.terms.items()})
