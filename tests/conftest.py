import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("DISTKKF_DATA")
    if not folder:
        pytest.skip("DISTKKF_DATA does not name the folder with the paper's data")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield
