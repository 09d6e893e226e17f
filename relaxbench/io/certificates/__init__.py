"""Certificate files: a zip archive of one JSON header and integer arrays. Nothing is unpickled."""

FORMAT_NAME = "relaxbench-certificate"
HEADER_NAME = "header.json"
# The header keys that are also fields of a Certificate, with their accepted types.
CLAIM_TYPES = {
    "fingerprint": (str,),
    "relaxation": (str,),
    "objective": (str,),
    "mu": (float, type(None)),
    "lower_bound": (float, int),
    "disagreement": (float, int),
    "proved_optimal": (bool,),
}
