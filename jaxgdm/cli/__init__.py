"""The commands, which only wire things together. Each imports JAX when it runs, not before."""
