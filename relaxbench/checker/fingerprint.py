"""The SHA-256 digest that binds a certificate to its instance."""

import hashlib

from relaxbench.checker.integers import require_dense_size
from relaxbench.model.instance import Instance


def compute_fingerprint(instance: Instance, version: int) -> str | None:
    """Return the fingerprint of `instance` in format `version`, or None if it has none there.

    Version 1 digests the upper triangle of A, by rows, as little-endian float64.
    """
    objective, constraints, digest = instance.objective, instance.constraints, hashlib.sha256()
    if version < max(objective.min_certificate_version, constraints.min_certificate_version):
        return None
    if version > 1:
        objective.update_fingerprint(digest)
        constraints.update_fingerprint(digest)
        return digest.hexdigest()
    require_dense_size("the instance of a version 1 certificate", objective.dense_size_error)
    for index, row in enumerate(instance.affinity):
        digest.update((row[index:] + 0.0).astype("<f8", copy=False).data)  # −0 + 0 is +0
    return digest.hexdigest()
