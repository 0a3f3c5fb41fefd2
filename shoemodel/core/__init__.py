"""What all models share: the intensity, the kernel, priors, counts and the simulator."""
