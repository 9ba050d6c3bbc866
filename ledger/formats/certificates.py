"""The self-signed certificates by which validators know each other.

All have one form, set by two public keys. The subject comes from the validator's signing key,
because OpenSSL finds trusted certificates by subject and a copied one could hide the original.
They are valid from 1970 to 9999: the genesis pins them, so no clock has a say.
"""

from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey


def generate_certificate(verify_key: bytes) -> tuple[str, str]:
    """Return a new TLS key and its certificate, both as PEM."""
    key = Ed25519PrivateKey.generate()
    certificate = _unsigned(verify_key, key.public_key()).sign(key, None)
    pem = serialization.Encoding.PEM
    key_pem = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return key_pem.decode(), certificate.public_bytes(pem).decode()


def is_certificate_of(verify_key: bytes, pem: str) -> bool:
    """Whether `generate_certificate(verify_key)` could have made this."""
    try:
        certificate = x509.load_pem_x509_certificate(pem.encode())
        certificate.verify_directly_issued_by(certificate)
        public_key = certificate.public_key()
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        return False
    if not isinstance(public_key, Ed25519PublicKey):
        return False
    # Only a signed certificate can be encoded, and the part compared leaves the signature out.
    expected = _unsigned(verify_key, public_key).sign(Ed25519PrivateKey.generate(), None)
    return certificate.tbs_certificate_bytes == expected.tbs_certificate_bytes


def _unsigned(verify_key: bytes, tls_key: Ed25519PublicKey) -> x509.CertificateBuilder:
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, verify_key.hex())])
    return x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=tls_key,
        serial_number=1,
        not_valid_before=datetime(1970, 1, 1, tzinfo=UTC),
        not_valid_after=datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC),
    ).add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
