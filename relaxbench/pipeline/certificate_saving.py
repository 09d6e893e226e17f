"""Save a certificate, unless the file contains a stronger one for the same instance.

A certificate for another instance is replaced. Two for the same instance are ordered by the first
of these rules that applies:

1. One that proves its labels optimal is stronger than one that does not.
2. If both do, the one with more evidence on ties is stronger.
3. If both are for one program, the higher bound is stronger, and then the lower disagreement.
4. A bound on clusterings is stronger than a bound on a program alone.
5. If both bound clusterings and neither proves optimality, they are ordered as in rule 3.

Otherwise neither is stronger, and the new certificate replaces the old.
"""

import logging
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from relaxbench.checker.fingerprint import compute_fingerprint
from relaxbench.errors import CertificateError, InputError
from relaxbench.io.certificates.writing import write_certificate
from relaxbench.io.output_formats import CERTIFICATE, read_certificate_header
from relaxbench.io.output_guard import is_special_file, validate_target
from relaxbench.io.writing import get_sibling_path, open_atomic
from relaxbench.model.certificate import Certificate, ConicProof, TreesProof
from relaxbench.model.instance import Instance
from relaxbench.model.printing import format_bound, format_score
from relaxbench.pipeline.check import check
from relaxbench.relaxations import RELAXATIONS

_logger = logging.getLogger("relaxbench")


class _Claims(NamedTuple):
    """The claims by which certificates are ordered."""

    program: tuple[Any, ...]  # the relaxation, the objective, mu and the relaxation's options
    lower_bound: float
    disagreement: float
    proved_optimal: bool
    tie_evidence: tuple[int, int]  # the numbers of perturbation proofs and of witnesses
    bounds_clusterings: bool

    @classmethod
    def from_certificate(cls, certificate: Certificate) -> _Claims:
        proof, mu = certificate.proof, certificate.mu
        is_conic = isinstance(proof, ConicProof)
        options = dict(certificate.options) if is_conic else {}
        return cls(
            (certificate.relaxation, certificate.objective, mu, options),
            certificate.lower_bound,
            certificate.disagreement,
            certificate.proved_optimal,
            (len(proof.perturbations), len(proof.witnesses))
            if isinstance(proof, TreesProof)
            else (0, 0),
            mu is None and not is_conic,
        )

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> _Claims:
        return cls(
            (header["relaxation"], header["objective"], header["mu"], header.get("options", {})),
            float(header["lower_bound"]),
            float(header["disagreement"]),
            bool(header["proved_optimal"]),
            (len(header.get("tilts", ())), int(header.get("witnesses", 0))),
            header["mu"] is None and "conic" not in header,
        )

    def is_stronger_than(self, other_claims: _Claims) -> bool:
        """Return whether `self` is stronger than `other_claims` under this module's rules."""
        if self.proved_optimal != other_claims.proved_optimal:
            return self.proved_optimal
        if self.proved_optimal and self.tie_evidence != other_claims.tie_evidence:
            return self.tie_evidence > other_claims.tie_evidence
        if self.program != other_claims.program:
            if self.bounds_clusterings != other_claims.bounds_clusterings:
                return self.bounds_clusterings
            if self.proved_optimal or not self.bounds_clusterings:
                return False
        return (self.lower_bound, -self.disagreement) > (
            other_claims.lower_bound,
            -other_claims.disagreement,
        )

    def __str__(self) -> str:
        summary = (
            f"{self.program[0]}, disagreement {format_score(self.disagreement)}, "
            f"lower bound {format_bound(self.lower_bound)}"
        )
        if self.proved_optimal:
            return f"{summary}, proved optimal{', with ties' * any(self.tie_evidence)}"
        return summary if self.bounds_clusterings else f"{summary} on this program only"


def save_certificate(certificate: Certificate, path: str | os.PathLike[str]) -> bool:
    """Write a certificate that `relaxbench check` can read.

    Parameters
    ----------
    certificate
        The `certificate` of a Result.
    path : str or Path
        An existing certificate is replaced atomically, unless it is a stronger one for the same
        instance. In that case the file is retained, and a warning is logged.

    Returns
    -------
    bool
        Whether the file was written.

    Raises
    ------
    InputError
        If `path` cannot be written, or is an existing file that is not a certificate.

    Examples
    --------
    >>> import relaxbench
    >>> relaxbench.save_certificate(relaxbench.cluster("lemma1").certificate, "proof.zip")
    True
    >>> relaxbench.check("lemma1", "proof.zip").proved_optimal
    True
    """
    if not isinstance(certificate, Certificate):
        actual_type = "None" if certificate is None else f"a {type(certificate).__name__}"
        raise InputError(f"{actual_type} is not a certificate; pass Result.certificate")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, not {path!r}")
    if notice := update_certificate_file(certificate, Path(path)):
        _logger.warning(notice)
    return notice is None


def update_certificate_file(
    certificate: Certificate, path: Path, instance: Instance | None = None, verify: bool = False
) -> str | None:
    """Write `certificate` to `path` and return None, unless `path` contains a stronger one.

    A stronger certificate is retained, and a notice is returned. `instance` is the instance of
    `certificate`, or None. If `verify`, the existing file is retained only if the checker accepts
    it. Otherwise its claims are trusted if its checksums are valid.
    """
    with ExitStack() as stack:
        if not is_special_file(path):
            validate_target(path, CERTIFICATE)
            target = Path(os.path.realpath(path))
            stack.enter_context(_lock_file(target))
            if stored_claims := _find_stronger_claims(certificate, target, instance, verify):
                return (
                    f"kept {path}, because its certificate ({stored_claims}) is stronger than the "
                    f"new certificate ({_Claims.from_certificate(certificate)}); "
                    "delete the file or choose another path"
                )
        with open_atomic(path, CERTIFICATE) as file:
            write_certificate(certificate, file)
    return None


@contextmanager
def _lock_file(target: Path) -> Iterator[None]:
    """Acquire an inter-process lock on `target`, so that its compare-and-replace is atomic."""
    from filelock import FileLock

    lock_path = get_sibling_path(target, "lock")
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(lock_path))
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}") from None
        try:
            yield
        finally:
            with suppress(OSError):  # a waiting FileLock detects the unlinked file, and retries
                lock_path.unlink()


def _find_stronger_claims(
    certificate: Certificate, path: Path, instance: Instance | None, verify: bool
) -> _Claims | None:
    """Return the claims of the file `path` if they are stronger than `certificate`, or None.

    The file must be intact and belong to the same instance. With `verify` and `instance`, the
    checker must also accept the file.
    """
    if (header := read_certificate_header(path)) is None:
        return None
    new_claims = _Claims.from_certificate(certificate)
    try:
        claims = _Claims.from_header(header)
        if not _is_same_instance(header, path, certificate, instance):
            return None
    except KeyError, TypeError, ValueError, OverflowError, zipfile.BadZipFile:  # a damaged file
        return None
    # A plug-in's certificate cannot be verified without the plug-in, and may still be valid.
    if verify and instance and header["relaxation"] in RELAXATIONS.list_names():
        # Only the checker determines whether a conic proof bounds clusterings.
        if isinstance(certificate.proof, ConicProof):
            bounds_clusterings = check(instance, certificate).bounds_clusterings
            new_claims = new_claims._replace(bounds_clusterings=bounds_clusterings)
        if "conic" not in header and not claims.is_stronger_than(new_claims):
            return None
        try:
            claims = claims._replace(bounds_clusterings=check(instance, path).bounds_clusterings)
        except CertificateError:
            return None
        return claims if claims.is_stronger_than(new_claims) else None
    return claims if claims.is_stronger_than(new_claims) and _has_valid_checksums(path) else None


def _is_same_instance(
    header: dict[str, Any], path: Path, certificate: Certificate, instance: Instance | None
) -> bool:
    """Return whether the file `path` with `header` may share the instance of `certificate`.

    If only one of the two has format version 1, the fingerprint is recomputed from `instance`.
    """
    if header["fingerprint"] == certificate.fingerprint:
        return True
    if (header["version"] == 1) == (certificate.version == 1):
        return False
    # Version 1 has another fingerprint, which is a digest of the dense matrix.
    with zipfile.ZipFile(path) as archive, archive.open("labels.npy") as member:
        np.lib.format.read_magic(member)
        if np.lib.format.read_array_header_1_0(member)[0] != certificate.labels.shape:
            return False
    if instance:
        return header["fingerprint"] == compute_fingerprint(instance, header["version"])
    # Without the instance, only contradictory claims prove that the instances differ.
    lower_bound = max(header["lower_bound"], certificate.lower_bound)
    return lower_bound <= min(header["disagreement"], certificate.disagreement)


def _has_valid_checksums(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except Exception:  # zipfile and its decompressors raise many types on a damaged archive
        return False
