import codecs

import pytest

from ledger.errors import LedgerError
from ledger.formats.documents import read_json
from ledger.util.durations import parse_duration_ms
from ledger.util.files import PRIVATE, write_once
from ledger.util.hostport import HostPort
from ledger.util.textfile import read_text


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_text_reads_the_same_however_it_was_saved(tmp_path, mark, encoding, newline):
    (tmp_path / "file").write_bytes(mark + f"a = 'Zoë'{newline}b{newline}".encode(encoding))
    assert read_text(tmp_path / "file") == "a = 'Zoë'\nb\n"


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "file").write_bytes("a\nZoë\n".encode("cp1252"))
    with pytest.raises(LedgerError, match="line 2 is not valid UTF-8; save the file as UTF-8"):
        read_text(tmp_path / "file")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "is empty"),
        ('{"a": 1,\n"b" 2}', "line 2, column 5"),
        ('{"a": 1, "a": 2}', "'a' appears twice"),
        ('{"a": [1,\n]}', "comma after the last item"),
        ('{"a": 1, }', "comma after the last item"),
        ('{\n// who\n"a": 1}', r"no comments \(line 2"),
        ("```json\n{}\n```", "remove the ```"),
        ("{\u201ca\u201d: 1}", "straight double quotes"),
        ("{'a': 1}", "straight double quotes"),
        ('{"a":\xa01}', "plain spaces"),
        ("[NaN]", "not a JSON number"),
        ("[1e999]", "not a JSON number"),
        ('"\\ud800"', "surrogate"),
        ("[" * 70 + "]" * 70, "levels deep"),
        pytest.param("[" * 100_000 + "]" * 100_000, "levels deep", id="very deep"),
    ],
)
def test_doubtful_json_is_refused(tmp_path, text, reason):
    (tmp_path / "file.json").write_text(text, "utf-8")
    with pytest.raises(LedgerError, match=rf"file\.json.*{reason}"):
        read_json(tmp_path / "file.json")


@pytest.mark.parametrize("text", ["1500ms", "1.5s", " 1.5 S ", "1s500ms", ".025min", "1500\xa0ms"])
def test_spellings_of_a_duration(text):
    assert parse_duration_ms(text) == 1500


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("500", "needs a unit"),
        ("0.5ms", "whole number"),
        *((text, "not a duration") for text in ("", "-1s", "0,5s", "1,000ms", "1e3ms", "2 weeks")),
    ],
)
def test_a_doubtful_duration_is_refused(text, reason):
    with pytest.raises(LedgerError, match=reason):
        parse_duration_ms(text)


@pytest.mark.parametrize(
    ("text", "host", "canonical"),
    [
        (" Node.Example.org:80 ", "node.example.org", "node.example.org:80"),
        ("bücher.example:80", "xn--bcher-kva.example", "xn--bcher-kva.example:80"),
        ("192.0.2.1:80", "192.0.2.1", "192.0.2.1:80"),
        ("[2001:db8::1]:80", "2001:db8::1", "[2001:db8::1]:80"),
        (":80", "", ":80"),
    ],
)
def test_addresses(text, host, canonical):
    assert HostPort.parse(text) == HostPort(host, 80)
    assert str(HostPort.parse(text)) == canonical


@pytest.mark.parametrize(
    "text",
    ["a", "a:0", "a:65536", "::1:80", "http://a:80", "a b:80", "a/b:80", "1.2.3:80", "[::g]:80"],
)
def test_a_bad_address_is_refused(text):
    with pytest.raises(LedgerError):
        HostPort.parse(text)


def test_a_file_is_written_once(tmp_path):
    path = tmp_path / "key"
    write_once(path, "first", PRIVATE)
    write_once(path, "first", PRIVATE)
    with pytest.raises(LedgerError, match="never overwritten"):
        write_once(path, "second", PRIVATE)
    assert path.read_text() == "first"
    assert path.stat().st_mode & 0o777 == 0o600
    assert list(tmp_path.iterdir()) == [path]
