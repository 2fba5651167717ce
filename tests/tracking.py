"""Data that track a field."""

import tarfile


def unpacked_vla(shared, folder):
    """Return the Measurement Set of the VLA calibrator."""
    with tarfile.open(shared / "other/vla_calibrator.ms.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return next(folder.glob("[!.]*.ms"))
