"""Geometry: projection, study area, address pool, layers and cells."""
