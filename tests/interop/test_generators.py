"""Keys that other tools generate load as they are, and sign."""

import json
import subprocess

import pytest
from jwcrypto import jwk
from jwcrypto import jwt as jwcrypto_jwt


def assert_signs(issuer, saved):
    issuer.keystore.write_text(saved)
    issuer.serve()
    (published,) = json.loads(issuer.published())["keys"]
    assert set(published) - {"n", "e", "crv", "x", "y"} == {"kty", "kid", "use", "alg"}
    original = jwk.JWK(**{name: value for name, value in json.loads(saved).items() if name != "key_ops"})
    assert published["kid"] == original.thumbprint()
    checked = jwcrypto_jwt.JWT(jwt=issuer.issue(), key=original, algs=[published["alg"]])
    assert json.loads(checked.claims)["sub"] == "alice"


@pytest.mark.parametrize("alg", ["RS256", "ES256", "ES384", "ES512", "Ed25519"])
def test_panva_jose(issuer, alg):
    assert_signs(issuer, json.dumps(issuer.node().call("generate", alg)))


@pytest.mark.parametrize(
    "options",
    [
        {"kty": "RSA", "size": 3072},
        {"kty": "EC", "crv": "P-521"},
        {"kty": "EC", "crv": "secp256k1"},
        {"kty": "OKP", "crv": "Ed25519"},
    ],
)
def test_jwcrypto(issuer, options):
    assert_signs(issuer, jwk.JWK.generate(**options).export_private())


@pytest.mark.parametrize(
    "algorithm",
    [
        {"name": "RSASSA-PKCS1-v1_5", "hash": "SHA-256"},
        {"name": "RSA-PSS", "hash": "SHA-512"},
        {"name": "ECDSA", "namedCurve": "P-384"},
        {"name": "Ed25519"},
    ],
)
def test_webcrypto(issuer, algorithm):
    assert_signs(issuer, json.dumps(issuer.node().call("generateWithWebCrypto", algorithm)))


@pytest.mark.parametrize("alg", ["RS256", "PS384", "ES256", "ES512"])
def test_debian_jose(issuer, alg):
    assert_signs(issuer, subprocess.check_output(["jose", "jwk", "gen", "-i", json.dumps({"alg": alg})], text=True))
