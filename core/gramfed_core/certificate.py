"""TLS certificates. Each invitation holds the study's first one, whose key is the only root for the study's calls."""

import datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from gramfed_core import limits
from gramfed_core.errors import NetworkError
from gramfed_core.protocol.messages import SERVER_NAME
from gramfed_core.storage import read_limited

_UNREADABLE = (ValueError, TypeError, KeyError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion)
_PEM = serialization.Encoding.PEM
_SERVER, _ROOT = (x509.Name.from_rfc4514_string(f"CN={name}") for name in (SERVER_NAME, "gramfed-study"))
_YEAR = datetime.timedelta(days=365)


def _now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())  # gRPC's handshake fails with an Ed25519 certificate


def _key_text(key: PrivateKeyTypes) -> str:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()).decode()


def _issue(subject: x509.Name, key: object, issuer: x509.Name, signer: object) -> str:
    """Certify a public key from now on, as the server's or as the root's."""
    assert isinstance(key, ec.EllipticCurvePublicKey) and isinstance(signer, ec.EllipticCurvePrivateKey)
    is_root = subject == _ROOT
    purpose = x509.BasicConstraints(True, 0) if is_root else x509.SubjectAlternativeName([x509.DNSName(SERVER_NAME)])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(_now() - datetime.timedelta(days=1))  # a site's clock may be behind
        .not_valid_after(_now() + 10 * _YEAR)
        .add_extension(purpose, critical=is_root)
        .sign(signer, hashes.SHA256())
    )
    return certificate.public_bytes(_PEM).decode()


def make_certificate() -> tuple[str, str]:
    """Return a new study's certificate and its private key, as PEM."""
    key = _new_key()
    return _issue(_SERVER, key.public_key(), _SERVER, key), _key_text(key)


def trust_anchor(first: str) -> str:
    """Return a root that trusts what the key of a study's first certificate signs, and nothing else.

    A trust anchor is a name and a public key (RFC 5280, 6.1.1). gRPC takes one only in the form of a certificate,
    whose own signature means nothing, so a throwaway key signs it.
    """
    return _issue(_ROOT, x509.load_pem_x509_certificate(first.encode()).public_key(), _ROOT, _new_key())


def current_certificate(first: str, first_key: str) -> tuple[str, str]:
    """Return the study's certificate and key: the first ones or, from their last year on, new ones that they sign."""
    if _now() + _YEAR < x509.load_pem_x509_certificate(first.encode()).not_valid_after_utc:
        return first, first_key
    key, signer = _new_key(), serialization.load_pem_private_key(first_key.encode(), None)
    return _issue(_SERVER, key.public_key(), _ROOT, signer), _key_text(key)


def read_institution_certificate(certificate_path: Path, key_path: Path) -> tuple[str, str]:
    """Return an institution's certificate with its chain, and its private key, if they can serve today."""
    chain_text, key_text = (read_limited(path, limits.MIB) for path in (certificate_path, key_path))
    try:
        chain = x509.load_pem_x509_certificates(chain_text)
    except _UNREADABLE:
        raise NetworkError(f"{certificate_path} holds no PEM certificate. Convert it with `openssl x509`.") from None
    try:
        key = serialization.load_pem_private_key(key_text, None)
    except _UNREADABLE:
        raise NetworkError(
            f"{key_path} holds no PEM private key without a passphrase. Convert it with `openssl pkey`."
        ) from None
    if key.public_key() != chain[0].public_key():
        raise NetworkError(
            f"{key_path} is not the key of the first certificate in {certificate_path}. Put the server's own "
            "certificate first, and its chain after it."
        )
    is_p256 = isinstance(key, ec.EllipticCurvePrivateKey) and isinstance(key.curve, ec.SECP256R1)
    if not (is_p256 or isinstance(key, rsa.RSAPrivateKey)):
        raise NetworkError(f"gRPC cannot serve with the kind of key in {key_path}. Use RSA, or ECDSA on P-256.")
    start, end = chain[0].not_valid_before_utc, chain[0].not_valid_after_utc
    if not start <= _now() <= end:
        raise NetworkError(
            f"{certificate_path} holds from {start:%Y-%m-%d} to {end:%Y-%m-%d}, and not today. Renew it."
        )
    return b"".join(each.public_bytes(_PEM) for each in chain).decode(), _key_text(key)


def certificates_in(content: bytes) -> list[bytes]:
    """Return, as DER, the certificates in a file of PEM or DER. There are none if it is neither."""
    try:
        is_pem = b"-----BEGIN" in content
        found = x509.load_pem_x509_certificates(content) if is_pem else [x509.load_der_x509_certificate(content)]
    except _UNREADABLE:
        return []
    return [each.public_bytes(serialization.Encoding.DER) for each in found]


def whole_certificate(pem: str) -> x509.Certificate | None:
    """Parse a certificate, or return None if it is damaged. It signs itself, so any change shows."""
    try:
        certificate = x509.load_pem_x509_certificate(pem.encode())
        certificate.verify_directly_issued_by(certificate)
    except _UNREADABLE:
        return None
    return certificate


def is_key_of(certificate: x509.Certificate, pem: str) -> bool:
    try:
        key = serialization.load_pem_private_key(pem.encode(), None)
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            return False
        return (
            ec.derive_private_key(key.private_numbers().private_value, key.curve).public_key()
            == certificate.public_key()
        )
    except _UNREADABLE:
        return False
