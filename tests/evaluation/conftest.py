import pytest

from pydra_difusion.evaluation.regions import find_regions
from tests.evaluation.cases import ACQUISITION, SCAN


@pytest.fixture(scope="package")
def regions():
    return find_regions(SCAN.noisy, ACQUISITION, {})
