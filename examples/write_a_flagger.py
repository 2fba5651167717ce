"""Flag integrations in which the whole band brightens at once, as lightning makes it."""

import attrs
import numpy as np

import bayescal as bc
from bayescal import fields, testing


@attrs.frozen(kw_only=True)
class Lightning(bc.Flagger):
    """Flags an integration whose total power is over `limit` times the usual."""

    limit: float = fields.quantity(default=1.2, within=(1, 100))

    def flag(self, data):
        autos = data.autocorrelations()
        power = np.nanmedian(autos / np.nanmedian(autos, axis=0), axis=(1, 2))
        yield bc.Flagged(reason="lightning", where=(power > self.limit)[:, None, None])


testing.check_flagger(Lightning())

# A mock raw file stands in for your own. Its third integration is struck.
sky, effects = bc.SyntheticSources(min_flux=5), bc.RawEffects()
mock = bc.Simulation(sky=sky, array=bc.HexArray(side=3), integrations=5, raw=effects).run()
mock.visibilities.data[2] *= 1.5
mock.write("mock", overwrite=True)

results = bc.calibrate("mock/data.uvh5", model="mock/model.uvh5", flaggers=[Lightning()])
print(results.inspection["channels"][0], results.to_uvcal().flag_array.mean(axis=(0, 1, 3)))
