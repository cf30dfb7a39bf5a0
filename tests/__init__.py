"""A regular package, because MaskMyPy installs a `tests` of its own that would hide a namespace one."""
