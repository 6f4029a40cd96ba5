"""Read and rebuild jaxprs, the programs that JAX traces. The passes are rules on top of this."""
