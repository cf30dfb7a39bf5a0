"""Geometry: the projection, the study area, public layers, streets, and where a record can be."""
