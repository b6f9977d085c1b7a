"""CPP for a likelihood that is not Normal. ``docs/likelihoods.md`` gives the method."""
