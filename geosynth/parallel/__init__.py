"""Where heavy work runs: here, in threads, in local processes or on a Dask cluster."""
