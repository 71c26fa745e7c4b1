"""Mesh, shape functions, enrichment, quadrature and element kernels."""
