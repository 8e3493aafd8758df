"""A stock OAuth client needs only the issuer's URL and its secret."""

import pytest
from issuer import make_key


@pytest.mark.parametrize("method", ["ClientSecretPost", "ClientSecretBasic"])
def test_openid_client_gets_and_introspects_a_token(issuer, method):
    printed = issuer.run("clients", "new", "billing-1", "--audience", "api", "--scope", "read", "--scope", "write")
    secret, block = printed.splitlines()[0].split()[-1], printed[printed.index("[[client]]") :]
    policy = issuer.folder / "policy.toml"
    policy.write_text(block.replace('["issue"]', '["issue", "verify"]'))
    issuer.serve([make_key("RSA", "rsa1")], IAM_POLICY_LOCATION=str(policy))

    node = issuer.node()
    token, introspection = node.call("clientCredentials", issuer.url, "billing-1", secret, method, "read")
    assert (introspection["active"], introspection["client_id"], introspection["scope"]) == (True, "billing-1", "read")
    assert node.call("verify", issuer.url, token)["sub"] == "billing-1"
