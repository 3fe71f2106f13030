"""Read text files in the encodings and line endings that editors on any system save."""

import codecs
from pathlib import Path

# UTF-32 comes first, because its little-endian byte-order mark begins with that of UTF-16.
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _detect_encoding(content: bytes) -> str:
    """Return the encoding that a byte-order mark names, or else UTF-8 with an optional mark."""
    for mark, encoding in _ENCODING_OF_MARK.items():
        if content.startswith(mark):
            return encoding
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """Return the file's text with plain newlines, or exit with a message if it cannot be read."""
    try:
        content = path.read_bytes()
        text = content.decode(_detect_encoding(content))
        return text.replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise SystemExit(f"{path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        raise SystemExit(f"{path}: byte {error.start} is not UTF-8. Save it as UTF-8.") from None
