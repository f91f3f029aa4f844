"""Phantoms, prepared as the method prepares any scan."""

from pydra_difusion import Runtime
from pydra_difusion.method.preparation import prepare_scan
from pydra_difusion.scan.series import scan_from_arrays


def measured(scan, data=None):
    data, table = scan.noisy if data is None else data, scan.gradients
    return prepare_scan(scan_from_arrays(data, table.bvals, table.bvecs, None, 2, 50), Runtime())
