"""The mathematics of one member, in plain JAX. It knows nothing of batches, threads or xarray."""
