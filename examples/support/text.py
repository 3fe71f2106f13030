"""Text files, as editors on any system save them."""

import codecs
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decoded(path: Path) -> str:
    """The text, in UTF-8 or the encoding that its byte-order mark names, with plain newlines."""
    try:
        content = path.read_bytes()
        encoding = next((e for mark, e in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
        return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise SystemExit(f"{path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        raise SystemExit(f"{path}: byte {error.start} is not UTF-8. Save it as UTF-8.") from None
