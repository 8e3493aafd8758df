"""How long one request takes when the lists in the policy and in the token are large, and ten times as large."""

import hashlib
import json
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jwt
from bench import Bench, Measure
from contestants import GRANT, ISSUER, PLATFORM, SECRET, basic, call, ec_key
from rig import Request, free_port

# The policy's list has so many items, and the token's or the keystore's a tenth of that.
SIZES = (10_000, 1000)
ALL_SCOPES = replace(GRANT, body="grant_type=client_credentials")


@dataclass
class Case:
    """`request` is for the public listener. With none, the token goes to the gate."""

    client: str = ""
    gate: str = "audiences = ['api']"
    claims: dict[str, object] = field(default_factory=dict)
    request: Callable[[str], Request] | None = None
    more_keys: int = 0


def names(pattern: str, count: int) -> list[str]:
    return [pattern.format(number) for number in range(count)]


def listed(pattern: str, count: int) -> str:
    return json.dumps(names(pattern, count))


def groups(count: int) -> dict[str, object]:
    """Only the last of them is in the policy."""
    return {"groups": [*names("other-{}", count // 10), f"g{count - 1}-x"]}


def bought(token: str) -> Request:
    return Request("/v1/tokens", '{"claims": {}}', f"Bearer {token}")


def identity(members: str) -> str:
    return f"[[client.identity]]\nkey_set = 'platform'\n{members}\n"


def copies(source: str, count: int) -> str:
    pairs = ", ".join(f"c{number} = '{source.format(number)}'" for number in range(count))
    return identity(f"subject = 'job'\ncopy_claims = {{ {pairs} }}")


CASES: dict[str, Callable[[int], Case]] = {
    "scope_paths": lambda n: Case(client=f"scope_paths = {listed('r:/{}', n)}", request=lambda _: ALL_SCOPES),
    "scopes": lambda n: Case(client=f"scopes = {listed('s{}', n)}", request=lambda _: ALL_SCOPES),
    "subjects": lambda n: Case(
        client=f"subjects = {listed('u{}:*', n)}",
        request=lambda _: Request("/v1/tokens", json.dumps({"claims": {"sub": f"u{n - 1}:a"}}), basic("client-0")),
    ),
    "keys": lambda n: Case(
        client=f"keys = {json.dumps([*names('gone{}', n), 'k0'])}",
        request=lambda _: Request("/v1/tokens", '{"claims": {}, "alg": "ES256"}', basic("client-0")),
        more_keys=n // 10 - 10,
    ),
    "`contains` with values": lambda n: Case(
        gate=f"audiences = ['api']\nclaims = {{ groups = {{ contains = {listed('g{}-x', n)} }} }}", claims=groups(n)
    ),
    "`contains` with patterns": lambda n: Case(
        gate=f"audiences = ['api']\nclaims = {{ groups = {{ contains = {listed('g{}-*', n)} }} }}", claims=groups(n)
    ),
    "identities with `contains`": lambda n: Case(
        client="".join(identity(f"claims = {{ groups = {{ contains = '{one}' }} }}") for one in names("g{}-x", n // 4)),
        claims={"groups": [*names("other-{}", n // 10), "g0-x"]},
        request=bought,
    ),
    "copy_claims": lambda n: Case(
        client=copies("t{}", n), claims=dict.fromkeys(names("t{}", n // 10), 1), request=bought
    ),
    "copy_claims with pointers": lambda n: Case(
        client=copies("/org/t{}", n), claims={"org": dict.fromkeys(names("t{}", n // 10), 1)}, request=bought
    ),
    "a gate's audiences": lambda n: Case(gate=f"audiences = {listed('g{}-x', n)}", claims={"aud": groups(n)["groups"]}),
    "a gate's scopes": lambda n: Case(
        gate=f"audiences = ['api']\nscopes = {listed('s{}', n // 2)}", claims={"scope": " ".join(names("s{}", n // 2))}
    ),
}


def start(bench: Bench, case: Case) -> Measure:
    contestants, gate_port = bench.field, free_port()
    public = {name: contestants.platform_key[name] for name in ("kty", "kid", "n", "e")}
    digest = hashlib.sha256(SECRET.encode()).hexdigest()
    policy = (
        f"[[key_set]]\nname = 'platform'\nissuer = '{PLATFORM}'\nalgorithms = ['RS256']\n"
        f"jwks_file = '{contestants.file(json.dumps(public))}'\n"
        f"[[gate]]\nname = 'api'\nkey_sets = ['platform']\n{case.gate}\n"
        f"[[client]]\nid = 'client-0'\nsecret_sha256 = ['{digest}']\naudiences = ['api']\n{case.client}\n"
    )
    more_keys = [ec_key(kid) for kid in names("k{}", case.more_keys)]
    settings = contestants.settings("RS256" if more_keys else "ES256", more_keys)
    settings |= {"IAM_POLICY_LOCATION": contestants.file(policy), "IAM_GATE_LISTEN": f"127.0.0.1:{gate_port}"}
    jwksd = bench.rig.jwksd(settings)

    now = int(time.time())
    claims = {"iss": PLATFORM, "sub": "job", "aud": ISSUER if case.request else "api", "iat": now, "exp": now + 3600}
    token = jwt.encode(claims | case.claims, contestants.platform_signer.key, "RS256", {"kid": "platform"})
    server = jwksd if case.request else replace(jwksd, port=gate_port)
    request = case.request(token) if case.request else Request("/gates/api", authorization=f"Bearer {token}")

    def cpu_ms() -> float:
        before = jwksd.cpu_seconds()
        call(server, request)
        return (jwksd.cpu_seconds() - before) * 1000

    cpu_ms()  # To warm it up.
    return lambda: statistics.median(cpu_ms() for _ in range(3))


def lists(bench: Bench) -> None:
    for title, case in CASES.items():
        bench.race(f"Lists: {title}", "ms", {f"{size:,}": start(bench, case(size)) for size in SIZES})
