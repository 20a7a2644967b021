"""A real Dask cluster on this host."""

import contextlib


@contextlib.contextmanager
def dask_client(folder, n_workers=1, threads_per_worker=1, allowed_failures=3):
    import distributed

    here = "127.0.0.1:0"
    with (
        distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=threads_per_worker,
            host="127.0.0.1",
            dashboard_address=here,
            worker_dashboard_address=here,
            local_directory=folder,
            scheduler_kwargs={"allowed_failures": allowed_failures},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
