"""Fit each antenna to the known sky by least squares, one antenna at a time."""

import numpy as np

import bayescal as bc
from bayescal import testing


class LeastSquares(bc.Solver):
    """Gains that are constant in time and free in each channel. It needs no redundancy."""

    def solve(self, problem):
        (p, q), count = problem.ends, len(problem.visibilities.antennas.numbers)
        pull = (problem.weights * problem.data * problem.known.conj()).sum(axis=0)
        power = (problem.weights * np.abs(problem.known) ** 2).sum(axis=0)
        gains = np.ones((len(pull), count), dtype=complex)
        information = np.zeros(gains.shape)
        for antenna in np.tile(np.arange(count), 100):
            mine = (p == antenna) | (q == antenna)
            others = gains[:, (p + q - antenna)[mine]]
            along = np.where(p[mine] == antenna, pull[:, mine], pull[:, mine].conj())
            information[:, antenna] = (power[:, mine] * np.abs(others) ** 2).sum(axis=1) + 1e-300
            gains[:, antenna] = (along * others).sum(axis=1) / information[:, antenna]
        errors = np.sqrt(2 / np.maximum(information * np.abs(gains) ** 2, 1e-300))
        return problem.solution(gains[None], errors)


testing.check_solver(LeastSquares())

# A mock raw file stands in for your own. The solver gets it flagged, and its gains are smoothed.
sky, effects = bc.SyntheticSources(min_flux=5), bc.RawEffects(dead=(3,))
mock = bc.Simulation(sky=sky, array=bc.HexArray(side=3), channels=16, raw=effects).run()
mock.write("mock", overwrite=True)

results = bc.calibrate(
    "mock/data.uvh5", model="mock/model.uvh5", solver=LeastSquares(), smooth=True
)
print(results[0], results.smooth, sep="\n")
