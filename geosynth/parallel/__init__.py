"""Where heavy work runs: here, in local processes or on a Dask cluster."""
