"""Short tables are decoded without loss, although encoding detection has few bytes to use."""

import pytest

from relaxbench.io.content import decode_text

UNICODE_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
ENCODINGS_BY_NAME = {
    "Zoë": (*UNICODE_ENCODINGS, "cp1252"),
    "José": (*UNICODE_ENCODINGS, "cp1252"),
    "°C": (*UNICODE_ENCODINGS, "cp1252"),
    "€": (*UNICODE_ENCODINGS, "cp1252"),
    "Пётр": (*UNICODE_ENCODINGS, "cp1251"),
    "東京": UNICODE_ENCODINGS,
}


@pytest.mark.parametrize(("name", "encodings"), ENCODINGS_BY_NAME.items())
def test_short_table_is_decoded_without_loss(name, encodings):
    for text in (f"{name},1.5\nb,2.5\n", f"{name} b 1\nb c -1\n", f"id;{name}\n1;2\n3;4\n"):
        for encoding in encodings:
            assert decode_text(text.encode(encoding)).body == text, encoding
