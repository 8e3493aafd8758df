"""A sealed keystore is a standard JWE, in both directions."""

import json

import pytest
from issuer import make_key
from jwcrypto import jwa, jwe, jwk

PASSPHRASE = "a long passphrase, with ümlauts"


def test_other_libraries_open_ours(issuer, monkeypatch):
    issuer.settings["IAM_KEY_STORE_PASSPHRASE"] = PASSPHRASE
    issuer.run("keys", "init")
    monkeypatch.setattr(jwa, "default_max_pbkdf2_iterations", 210_000)
    opened = jwe.JWE()
    opened.deserialize(issuer.keystore.read_text(), jwk.JWK.from_password(PASSPHRASE))
    assert jwk.JWKSet.from_json(opened.payload).get_key("rsa1").has_private
    assert issuer.node().call("unseal", issuer.keystore.read_text(), PASSPHRASE) == opened.payload.decode()


@pytest.mark.parametrize("alg, enc", [("PBES2-HS512+A256KW", "A256GCM"), ("PBES2-HS256+A128KW", "A128CBC-HS256")])
def test_we_open_theirs(issuer, alg, enc):
    issuer.settings["IAM_KEY_STORE_PASSPHRASE"] = PASSPHRASE
    content, header = json.dumps({"keys": [make_key("P-256", "theirs")]}), json.dumps({"alg": alg, "enc": enc})
    issuer.keystore.write_text(jwe.JWE(content, header, recipient=jwk.JWK.from_password(PASSPHRASE)).serialize(True))
    assert json.loads(issuer.run("export"))["keys"][0]["kid"] == "theirs"
