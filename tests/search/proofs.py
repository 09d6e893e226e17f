"""Check a result's certificate as a user would: from a file."""

import tempfile

import relaxbench


def check_saved_certificate(instance, result, output_directory=None):
    """Save and check the certificate of `result` on `instance`. Return the check result.

    If `output_directory` is given, the file is written there as proof.zip.
    """
    with tempfile.TemporaryDirectory() as temporary_directory:
        path = f"{output_directory or temporary_directory}/proof.zip"
        relaxbench.save_certificate(result.certificate, path)
        check_result = relaxbench.check(instance, path)
    assert check_result.lower_bound == result.lower_bound
    return check_result
