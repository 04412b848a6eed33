import pytest
from launching import LAUNCHERS


@pytest.fixture(scope="module", params=LAUNCHERS)
def launcher(request):
    pytest.importorskip("mpi4py")
    if LAUNCHERS[request.param].path is None:
        pytest.skip("this MPI is not installed")
    return LAUNCHERS[request.param]
