"""One Gaussian process, under two priors: an arm at a time, or all arms together."""
