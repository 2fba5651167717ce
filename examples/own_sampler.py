"""Hand the likelihood to an outside sampler, and turn its chain into a solution."""

import emcee
import fgivenx
import numpy as np

import bayescal as bc

known, missing = bc.SyntheticSources(min_flux=1), bc.SyntheticSources(min_flux=0.7, max_flux=1)
mock = bc.Simulation(sky=known, missing=missing, channels=3, integrations=4).run()
calibrator = bc.Calibrator(sky=[known, bc.FittedEnvelopes()])
likelihood = calibrator.likelihood_of(mock.visibilities)
print(likelihood, likelihood(likelihood.peak), likelihood.at(amplitude=1.0, tip=0, tilt=0))

rng = np.random.default_rng(0)
start = rng.multivariate_normal(likelihood.peak, likelihood.covariance, 60)
chain = emcee.EnsembleSampler(*start.shape, likelihood.log_posterior, vectorize=True)
chain.random_state = np.random.RandomState(0).get_state()
chain.run_mcmc(start, 600)

solution = likelihood.solution(chain.get_chain(discard=200, thin=20, flat=True))
print(solution)
fgivenx.plot_lines(**solution.to_fgivenx("amplitude"))
