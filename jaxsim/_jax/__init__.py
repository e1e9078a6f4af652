"""All that relies on how JAX or XLA works inside. A JAX upgrade should touch this folder alone."""
