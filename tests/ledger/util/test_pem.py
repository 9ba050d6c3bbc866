"""A certificate or key that cannot be used is named, with the true cause."""

import ssl

import pytest
from cryptography.hazmat.primitives import serialization as forms

from ledger.errors import LedgerError
from ledger.formats.certificates import generate_certificate
from ledger.util.pem import load_key_pair

KEY, CERTIFICATE = (text.encode() for text in generate_certificate(bytes(32)))
PEM, PKCS8 = forms.Encoding.PEM, forms.PrivateFormat.PKCS8
WITH_PASSWORD = forms.load_pem_private_key(KEY, None).private_bytes(
    PEM, PKCS8, forms.BestAvailableEncryption(b"secret")
)


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("key", None, "cannot read .*key: No such file"),
        ("key", b"", "key is empty"),
        ("chain", b"\n", "chain is empty"),
        ("key", CERTIFICATE, "key is damaged, or is not a private key"),
        ("chain", ssl.PEM_cert_to_DER_cert(CERTIFICATE.decode()), "not a certificate in PEM"),
        ("key", KEY.decode().encode("utf-16"), "key as it is saved"),
        ("chain", CERTIFICATE.replace(b"\n", b"\r"), "chain as it is saved"),
        ("key", WITH_PASSWORD, "key has a password"),
        ("key", generate_certificate(bytes(32))[0].encode(), "not that of the first certificate"),
        ("chain", CERTIFICATE[:100], "one of them is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(tmp_path, file, content, cause):
    for name, data in ({"chain": CERTIFICATE, "key": KEY} | {file: content}).items():
        if data is not None:
            (tmp_path / name).write_bytes(data)
    with pytest.raises(LedgerError, match=cause):
        load_key_pair(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), tmp_path / "chain", tmp_path / "key")
