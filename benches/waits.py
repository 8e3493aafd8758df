"""How long one request waits: in a flood, in a reload, on another server, and at the start."""

import http.client
import json
import os
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import report
from bench import Bench, Measure, finished
from contestants import GRANT, basic, call, many_rsa_keys
from rig import JWKS, Request, Server, free_port, wait_until
from secret_stores import OpenBao


def flood(bench: Bench) -> None:
    jwksd, medians = bench.rig.jwksd(bench.field.settings()), list[float]()

    def key_set_p99() -> float:
        load = bench.rig.load(jwksd, GRANT, bench.seconds)
        probe = bench.rig.load(jwksd, Request(JWKS, pause_ms=5), bench.seconds, connections=4)
        medians.append(finished(load.finish()).median_ms)
        return finished(probe.finish()).p99_ms

    bench.race("During an RS256 flood", "ms", {"key set, p99": key_set_p99, "the flood, median": medians.pop})
    report.memory("that flood", jwksd)


def fairness(bench: Bench) -> None:
    """One request at a time from one client, while 600 connections flood."""
    loud, quiet = replace(GRANT, authorization=basic("client-1")), replace(GRANT, pause_ms=5)

    def race(title: str, jwksd: Server, load: Callable[[Server, int], object]) -> None:
        def flooded() -> float:
            with ThreadPoolExecutor() as pool:
                loading = pool.submit(load, jwksd, bench.seconds + 2)
                time.sleep(1.5)
                median = bench.median_ms(jwksd, quiet)
                loading.result()
            time.sleep(1.1)
            return median

        bench.race(title, "ms", {"flooded": flooded, "alone": partial(bench.median_ms, jwksd, quiet)})

    def http1(request: Request) -> Callable[[Server, int], object]:
        return lambda server, seconds: bench.rig.load(server, request, seconds, connections=600).finish()

    def over_http2(server: Server, seconds: int) -> None:
        bench.rig.load_http2(server, loud, seconds, connections=600, streams=1)

    rs256, es256 = bench.field.settings("RS256", clients=2), bench.field.settings("ES256", clients=2)
    forged = bench.field.bought_grant(is_forged=True)
    race("RS256, while a client floods", bench.rig.jwksd(rs256), http1(loud))
    race("ES256, while a client floods", bench.rig.jwksd(es256), http1(loud))
    race("The same over HTTP/2, on two cores", bench.rig.on_both_cores().jwksd(es256), over_http2)
    race("RS256, while forged assertions flood", bench.rig.jwksd(rs256), http1(forged))


def reload(bench: Bench) -> None:
    """The longest wait for an ES256 token while a keystore of 1,000 RSA keys is reloaded over and over."""
    keys = many_rsa_keys(997)
    settings = bench.field.settings("ES256", keys)
    keystore, jwksd = Path(settings["IAM_KEY_STORE_LOCATION"]), bench.rig.jwksd(settings)
    versions = [keystore.read_text(), json.dumps({"keys": keys[1:] + bench.field.keys})]
    reload_times = list[float]()

    def reload_once() -> None:
        versions.reverse()
        os.truncate(jwksd.log, 0)
        began = time.perf_counter()
        Path(bench.field.file(versions[0])).replace(keystore)
        wait_until(lambda: b"reloaded" in jwksd.log.read_bytes(), "the keystore is reloaded", step=0.02)
        reload_times.append((time.perf_counter() - began) * 1000)

    def longest_wait() -> float:
        load = bench.rig.load(jwksd, replace(GRANT, pause_ms=1), bench.seconds, connections=4)
        return finished(load.finish()).longest_ms

    def longest_wait_in_reloads() -> float:
        with ThreadPoolExecutor() as pool:
            longest = pool.submit(longest_wait)
            while not longest.done():
                reload_once()
            return longest.result()

    bench.race("Longest wait, with 1,000 keys", "ms", {"reloading": longest_wait_in_reloads, "quiet": longest_wait})
    report.row("", f"one reload, of {len(reload_times)}", f"{statistics.median(reload_times):.0f} ms")
    report.memory("those reloads", jwksd)


def remote(bench: Bench) -> None:
    bao = OpenBao(bench.rig)
    settings = bench.field.settings() | bao.settings | {"IAM_JWK_DEFAULT_KEY_ID": "far"}
    bench.rig.command(settings, "keys", "add", "--alg", "ES256", "--kid", "far", "--kms", "openbao://far")
    jwksd = bench.rig.jwksd(settings)
    direct = bao.request("transit/sign/far", input="A" * 43 + "=", prehashed=True, marshaling_algorithm="jws")
    own_times = list[float]()

    def added() -> float:
        own_times.append(bench.median_ms(bao.server, direct))
        return bench.median_ms(jwksd, GRANT) - own_times[-1]

    bench.race("ES256 in Transit", "ms", {"added by jwksd": added, "OpenBao's own time": own_times.pop})
    report.memory("with a Transit key", jwksd)


def replay_store(bench: Bench) -> None:
    """Each request needs a token of its own, so this client sends them one at a time."""
    port = free_port()
    bench.rig.start(["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""], {}, port)
    settings = bench.field.settings("ES256", is_single_use=True)
    with_store = bench.rig.jwksd(settings | {"IAM_REPLAY_STORE_URL": f"redis://127.0.0.1:{port}"})

    def median_ms(jwksd: Server) -> float:
        connection, times = http.client.HTTPConnection("127.0.0.1", jwksd.port, timeout=10), []
        for request in [bench.field.bought_grant() for _ in range(1000)]:
            began = time.perf_counter()
            connection.request("POST", request.path, request.body.encode())
            answer = connection.getresponse().read()
            times.append((time.perf_counter() - began) * 1000)
            if b"access_token" not in answer:
                raise RuntimeError(answer)
        return statistics.median(times)

    servers = {"with a replay store": with_store, "without": bench.rig.jwksd(settings)}
    bench.race("ES256 for a single-use token", "ms", {name: partial(median_ms, one) for name, one in servers.items()})


def start(bench: Bench) -> None:
    def first_answer(launch: Callable[[], Server], path: str) -> Measure:
        def measure() -> float:
            began = time.perf_counter()
            server = launch()
            call(server, Request(path))
            took = time.perf_counter() - began
            server.process.kill()
            return took * 1000

        return measure

    def ours(rsa_keys: int) -> Measure:
        settings = bench.field.settings(more_keys=many_rsa_keys(rsa_keys))
        return first_answer(lambda: bench.rig.jwksd(settings), JWKS)

    peer = first_answer(lambda: bench.field.oidc_provider("RS256"), JWKS)
    bench.race("Start to first answer", "ms", {"jwksd": ours(0), "oidc-provider": peer})
    bench.race("Start with RSA-2048 keys", "ms", {"1,000 keys": ours(997), "100 keys": ours(97)})
