"""How many requests jwksd and its peers answer in a second."""

import json
import subprocess

import report
from bench import Bench, Measure
from contestants import ALGORITHMS, GRANT, call, ec_key, generations, many_rsa_keys, signs_with
from gates import haproxy, question
from rig import CLAIMS, JWKS, Request, Server
from secret_stores import OpenBao, installed_stores


def order(**options: object) -> Request:
    return Request("/v1/tokens", json.dumps({"claims": CLAIMS, **options}))


def with_token(jwksd: Server, path: str, source: Request, **more: str) -> Request:
    return Request(path, json.dumps({"token": json.loads(call(jwksd, source)[0])["token"], **more}))


def key_sets(bench: Bench) -> None:
    jwksd, bao, provider = (
        bench.rig.jwksd(bench.field.settings()),
        OpenBao(bench.rig),
        bench.field.oidc_provider("RS256"),
    )
    bench.rig.load(provider, Request(JWKS), 8).finish()  # For its compiler.
    contestants = {
        "jwksd": bench.rate(jwksd, Request(JWKS)),
        "nginx": bench.rate(bench.field.nginx_like(jwksd), Request(JWKS)),
        "OpenBao": bench.rate(bao.server, bao.key_set_request()),
        "oidc-provider": bench.rate(provider, Request(JWKS)),
    }
    bench.race("Key set, HTTP/1.1", "/s", contestants)

    jwksd = bench.rig.jwksd(bench.field.settings() | bench.rig.tls_settings())
    servers = {"jwksd": jwksd, "nginx": bench.field.nginx_like(jwksd)}
    kept_open = {name: bench.rate(server, Request(JWKS)) for name, server in servers.items()}
    bench.race("Key set, HTTP/1.1 over TLS", "/s", kept_open)
    fresh = {name: bench.rate(server, Request(JWKS, close=True)) for name, server in servers.items()}
    bench.race("Key set, new TLS connections", "/s", fresh)
    client = ["openssl", "s_client", "-brief", "-connect", f"127.0.0.1:{jwksd.port}"]
    handshake = subprocess.run(client, input="", capture_output=True, text=True, timeout=10).stderr
    report.row("", "key exchange", "".join(handshake.partition("Temp Key: ")[2].splitlines()[:1]))
    report.memory("key set over TLS", jwksd)


def http2(bench: Bench) -> None:
    jwksd = bench.rig.jwksd(bench.field.settings() | bench.rig.tls_settings())
    servers = {"jwksd": jwksd, "nginx": bench.field.nginx_like(jwksd)}
    for title, streams in [("Key set, HTTP/2 with 1 stream", 1), ("Key set, HTTP/2 with 10 streams", 10)]:
        bench.race(title, "/s", {name: bench.http2_rate(server, streams) for name, server in servers.items()})
    report.memory("HTTP/2", jwksd)


def tokens(bench: Bench) -> None:
    stores = installed_stores(bench.rig)
    for alg in ALGORITHMS:
        jwksd, provider = bench.rig.jwksd(bench.field.settings(alg)), bench.field.oidc_provider(alg)
        if {signs_with(jwksd), signs_with(provider)} != {alg}:
            raise RuntimeError(f"a contestant does not sign with {alg}")
        bench.rig.load(provider, GRANT, 8).finish()  # For its compiler.
        contestants = {"jwksd": bench.rate(jwksd, GRANT), report.LIMIT: bench.limit(alg, "sign")}
        contestants |= {store.name: bench.rate(store.server, store.identity_token_request(alg)) for store in stores}
        contestants["oidc-provider"] = bench.rate(provider, GRANT)
        bench.race(f"Issue {alg}", "/s", contestants)
        report.memory(alg, jwksd)
        for name, peer in [*((store.name, store.server) for store in stores), ("oidc-provider", provider)]:
            report.row("", name, f"{peer.megabytes('VmHWM'):.0f} MB")
        provider.stop()


def cores(bench: Bench) -> None:
    """These rates are per second of the clock. With two cores, the server shares one of them with the load."""
    settings = bench.field.settings("RS256")
    servers = {"two cores": bench.rig.on_both_cores().jwksd(settings), "one core": bench.rig.jwksd(settings)}
    rates = {name: bench.rate_by_the_clock(server, GRANT) for name, server in servers.items()}
    bench.race("Issue RS256, by the clock", "/s", rates)


def verification(bench: Bench) -> None:
    for alg in ALGORITHMS:
        settings = bench.field.settings(alg)
        jwksd = bench.rig.jwksd(settings)
        request = with_token(jwksd, "/v1/tokens/verify", order(), audience=CLAIMS["aud"])
        contestants = {
            "jwksd": bench.rate(jwksd, request),
            report.LIMIT: bench.limit(alg, "verify"),
            "HAProxy": bench.rate(haproxy(bench, settings, alg), question(json.loads(request.body)["token"], "/")),
        }
        bench.race(f"Verify {alg}", "/s", contestants)


def bought(bench: Bench) -> None:
    for alg in ALGORITHMS:
        jwksd = bench.rig.jwksd(bench.field.settings(alg))
        requests = {"bought with a platform's RS256 token": bench.field.bought_grant(), "with a secret": GRANT}
        bench.race(f"Issue {alg}", "/s", {name: bench.rate(jwksd, request) for name, request in requests.items()})


def others(bench: Bench) -> None:
    jwksd = bench.rig.jwksd(bench.field.settings())
    for title, request in {
        "`/v1/tokens`, ES256": order(kid="ec1"),
        "`/v1/tokens`, ES256 inside RSA-OAEP-256": order(kid="ec1", encrypt=True),
        "Decrypt, RSA-OAEP-256": with_token(jwksd, "/v1/tokens/decrypt", order(encrypt=True)),
    }.items():
        bench.race(title, "/s", {"jwksd": bench.rate(jwksd, request)})


def scale(bench: Bench) -> None:
    rig, field = bench.rig, bench.field

    def with_keys(count: int) -> Measure:
        return bench.rate(rig.jwksd(field.settings("ES256", [ec_key(f"k{n}") for n in range(count - 3)])), GRANT)

    def with_generations(count: int) -> Measure:
        keystore = field.file(json.dumps({"keys": generations("ec1", count)}))
        return bench.rate(rig.jwksd(field.settings("ES256") | {"IAM_KEY_STORE_LOCATION": keystore}), GRANT)

    def with_clients(count: int) -> Measure:
        return bench.rate(rig.jwksd(field.settings("ES256", clients=count)), GRANT)

    bench.race("Issue ES256", "/s", {f"{count:,} keys": with_keys(count) for count in (1000, 100)})
    bench.race("Issue ES256", "/s", {f"{count} generations": with_generations(count) for count in (999, 99)})
    bench.race("Issue ES256", "/s", {f"{count:,} clients": with_clients(count) for count in (10_000, 1000)})
    small, large = rig.jwksd(field.settings()), rig.jwksd(field.settings(more_keys=many_rsa_keys(27)))
    servers = {"30 keys": large, "3 keys": small, "30 keys, nginx": field.nginx_like(large)}
    bench.race("Key set", "/s", {name: bench.rate(server, Request(JWKS)) for name, server in servers.items()})


def connections(bench: Bench) -> None:
    jwksd = bench.rig.jwksd(bench.field.settings("ES256"))
    for title, server, request in [
        ("Issue ES256", jwksd, GRANT),
        ("Key set", jwksd, Request(JWKS)),
        ("Key set from nginx", bench.field.nginx_like(jwksd), Request(JWKS)),
    ]:
        bench.race(title, "/s", {f"{count} connections": bench.rate(server, request, count) for count in (640, 64)})
    report.memory("640 connections", jwksd)
