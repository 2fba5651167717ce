"""Solve one small problem with each built-in sampler."""

import attrs

import bayescal as bc

mock = bc.Simulation(
    sky=bc.SyntheticDiffuse(),
    missing=bc.RandomField(fraction=0.25),
    channels=2,
    integrations=2,
    max_baseline=15,
).run()
default = bc.Calibrator(sky=[mock.known_sky, bc.FittedDiffuse(rms="12 K")], noise_scale=1)

# One cache lets the calibrations share the sky's covariance.
cache, solutions = bc.Cache(), []
for sampler in (bc.ImportanceSampler(), bc.Dynesty(live_points=100), bc.Emcee()):
    solution = attrs.evolve(default, sampler=sampler).calibrate(mock.visibilities, cache=cache)
    evidence = f"{solution.log_evidence:.2f}" if sampler.gives_evidence else "none"
    print(f"{type(sampler).__name__:18} A = {solution.amplitude[0].round(3)}   ln Z = {evidence}")
    solutions.append(solution)
