"""From a calibrator's components to a solution, and from several to a comparison."""
