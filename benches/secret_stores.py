"""Development servers of OpenBao and HashiCorp Vault on loopback, as signers and as peers."""

import contextlib
import json
import secrets
import shutil
import signal
from collections.abc import Iterator
from typing import Any

import jwt
from contestants import call
from rig import CLAIMS, Request, Rig, free_port, wait_until


class SecretStore:
    """OpenBao began as a copy of Vault, so the two take the same options and requests."""

    name: str
    program: str

    def __init__(self, rig: Rig) -> None:
        port, self.root_token = free_port(), secrets.token_hex(16)
        prefix = self.program.upper()
        command = [self.program, "server", "-dev", "-dev-no-store-token", f"-dev-listen-address=127.0.0.1:{port}"]
        env = {"HOME": str(rig.folder), f"{prefix}_DEV_ROOT_TOKEN_ID": self.root_token}
        self.server = rig.start(command, env, port)
        wait_until(lambda: b"Root Token:" in self.server.log.read_bytes(), f"{self.name} is unsealed")
        self.write("sys/mounts/transit", type="transit")
        self.settings = {f"{prefix}_ADDR": self.server.url, f"{prefix}_TOKEN": self.root_token}

    def request(self, path: str, /, **body: object) -> Request:
        return Request(f"/v1/{path}", json.dumps(body), f"Bearer {self.root_token}")

    def write(self, path: str, /, **body: object) -> Any:
        return json.loads(call(self.server, self.request(path, **body))[0] or "null")

    def identity_token_request(self, alg: str) -> Request:
        """As a workload that the server knows, logged in and allowed to ask for identity tokens."""
        name = alg.lower()
        self.write(f"identity/oidc/key/{name}", algorithm=alg, allowed_client_ids=["*"])
        self.write(f"identity/oidc/role/{name}", key=name, client_id=CLAIMS["aud"])
        self.write(f"sys/policies/acl/{name}", policy='path "identity/oidc/token/*" { capabilities = ["read"] }')
        self.write(f"auth/token/roles/{name}", allowed_entity_aliases=[name], allowed_policies=[name])
        login = self.write(f"auth/token/create/{name}", entity_alias=name, policies=[name])["auth"]["client_token"]
        request = Request(f"/v1/identity/oidc/token/{name}", authorization=f"Bearer {login}")
        token = json.loads(call(self.server, request)[0])["data"]["token"]
        if jwt.get_unverified_header(token)["alg"] != alg:
            raise RuntimeError(f"{self.name} does not sign with {alg}")
        return request

    def key_set_request(self) -> Request:
        """Of a key set with two keys: the one that signs, and its successor."""
        self.identity_token_request("RS256")
        request = Request("/v1/identity/oidc/.well-known/keys", authorization="", content_type="")
        if not json.loads(call(self.server, request)[0])["keys"]:
            raise RuntimeError(f"{self.name} publishes no key")
        return request

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self.server.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.server.process.send_signal(signal.SIGCONT)


class OpenBao(SecretStore):
    name, program = "OpenBao", "bao"


class Vault(SecretStore):
    name, program = "Vault", "vault"


def installed_stores(rig: Rig) -> list[SecretStore]:
    """Vault is missing where `benches/run` had no micromamba to install it with."""
    return [store(rig) for store in (OpenBao, Vault) if shutil.which(store.program)]
