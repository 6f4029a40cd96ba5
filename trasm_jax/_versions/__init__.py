"""What depends on one version of JAX, XLA or asdex, each with the version that ends the need."""
