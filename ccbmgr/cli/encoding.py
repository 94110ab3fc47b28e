"""Lets every command write to a terminal or a pipe of any encoding.

Our text uses a few characters, such as the minus sign in "SIG − REF", that Latin-1 or ASCII lacks.
Where the output cannot hold a character, it gets a readable stand-in, or else a backslash escape.
JSON needs none of this, because we write it in ASCII with JSON's own escapes.
"""

import codecs
import io
import sys

_STAND_INS = {
    "−": "-",
    "×": "x",
    "µ": "u",
    "±": "+/-",
    "°": "deg",
    "√": "sqrt ",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "→": "->",
    "\N{GREEK SMALL LETTER SIGMA}": "sigma",
    "…": "...",
    **dict.fromkeys("\N{EN DASH}\N{EM DASH}─━", "-"),
    **dict(zip("▁▂▃▄▅▆▇█", "_.,-=+*#", strict=True)),  # the trends in `watch`
}
_SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-", strict=True))

_ERROR_HANDLER = "ccbmgr-readable"
# click takes an ASCII stream for a mistake, and writes UTF-8 to it anyway. Under another name, the
# same encoding is respected.
_ASCII_ALIAS = "ccbmgr_ascii"


def make_output_safe() -> None:
    """Call this before any output. It covers print, click and rich, which share the streams."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_ascii = codecs.lookup(stream.encoding).name == "ascii"
            encoding = _ASCII_ALIAS if is_ascii else stream.encoding
            stream.reconfigure(encoding=encoding, errors=_ERROR_HANDLER)


def as_written(text: str, encoding: str) -> str:
    """`text` as it will appear in `encoding`. Use it to measure text that must fit a width."""
    return text.encode(encoding, _ERROR_HANDLER).decode(encoding)


def _replace(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text, start, end = error.object, error.start, error.end
    return "".join(_stand_in(text, index) for index in range(start, end)), end


def _stand_in(text: str, index: int) -> str:
    char = text[index]
    if char in _SUPERSCRIPTS:
        begins_power = index == 0 or text[index - 1] not in _SUPERSCRIPTS
        return ("^" if begins_power else "") + _SUPERSCRIPTS[char]
    return _STAND_INS.get(char) or char.encode("ascii", "backslashreplace").decode()


def _find_ascii_alias(name: str) -> codecs.CodecInfo | None:
    if name != _ASCII_ALIAS:
        return None
    ascii_codec = codecs.lookup("ascii")
    return codecs.CodecInfo(
        ascii_codec.encode,
        ascii_codec.decode,
        incrementalencoder=ascii_codec.incrementalencoder,
        incrementaldecoder=ascii_codec.incrementaldecoder,
        name=_ASCII_ALIAS,
    )


codecs.register_error(_ERROR_HANDLER, _replace)
codecs.register(_find_ascii_alias)
