"""geosynth's side of the QGIS plug-in: writing its zip, and carrying out what it asks for."""
