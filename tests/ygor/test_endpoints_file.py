import pytest

from ccbmgr.base.errors import ConfigError
from ccbmgr.ygor.endpoints_file import read_endpoints
from tests.support.tools import any_case_spellings

URLS = ("tcp://host.example:5558", "tcp://host.example:5559", "tcp://[::1]:5560")
TEXT = """\
[Other]
request = tcp://elsewhere.example:1
request = 100%
[YgorDirectory]
register = {}
request = {}
publisher = {}
""".format(*URLS)
SPELLINGS = any_case_spellings(TEXT) | {
    "colons": TEXT.replace(" = ", ": ").encode(),
    "indented": TEXT.replace("\nre", "\n  re").replace("\npub", "\n    pub").encode(),
    "comments": TEXT.replace("5559", "5559 ; ask here\n# a note").encode(),
    "quoted": TEXT.replace(URLS[0], f'"{URLS[0]}"').encode(),
    "given twice": TEXT.replace("register", "register = tcp://old:1\nregister").encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_alike(tmp_path, spelling):
    (tmp_path / "e.conf").write_bytes(SPELLINGS[spelling])
    assert read_endpoints(tmp_path / "e.conf") == URLS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", r"has no section \[YgorDirectory\]"),
        ("\nhello\n" + TEXT, "line 2: 'hello' is neither"),
        (TEXT + "= 3\n", "line 8: '= 3' is neither"),
        (TEXT.replace("publisher", "publish"), "lacks the key publisher"),
        (TEXT.replace(":5558", ""), "register in .* must be tcp://HOST:PORT"),
        (TEXT.replace("5559", "65536"), "request in .* must be tcp://HOST:PORT"),
        (TEXT.replace("host.example", "*"), "must be tcp://HOST:PORT"),
    ],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "e.conf").write_text(text)
    with pytest.raises(ConfigError, match=f"e.conf.*{cause}"):
        read_endpoints(tmp_path / "e.conf")
