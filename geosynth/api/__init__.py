"""The public functions and classes. `geosynth.__all__` lists them."""
