"""Writers of GeoPackages, tables, rasters and QGIS projects. They know formats, not the model."""
