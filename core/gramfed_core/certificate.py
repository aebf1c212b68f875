"""The study's own TLS certificate. Each invitation pins it as the only root, so no authority is involved."""

import datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from gramfed_core.protocol.messages import SERVER_NAME

_UNREADABLE = (ValueError, TypeError, KeyError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion)


def make_certificate() -> tuple[str, str]:
    """Return a new certificate and its private key, as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())  # gRPC's handshake fails with an Ed25519 certificate
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, SERVER_NAME)])
    now = datetime.datetime.now(datetime.UTC)
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=1))  # a site's clock may be behind
        .not_valid_after(now + datetime.timedelta(days=3_650))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(SERVER_NAME)]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(pem).decode(), private.decode()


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
