"""What honest clients get when there are more of them than the memory has room for."""

import contextlib
import json
import re
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import report
from attacks import ACK, END_HEADERS, END_STREAM, GET_KEYS, HEADERS, SETTINGS, frame, preface
from bench import Bench
from contestants import GRANT, call
from flood import Flood
from gates import question, with_a_gate
from rig import CLAIMS, Request, allow_many_connections, free_port

# With this limit, about so many of each kind of request fit at once.
LIMIT = {"IAM_MEMORY_LIMIT": "128MiB"}
LARGE_TOKENS_THAT_FIT = 330
STREAMS_THAT_FIT = 900
STREAMS_PER_CONNECTION = 100
IDLE_CONNECTIONS = 5000


def overload(bench: Bench) -> None:
    """These rates count only good answers, per second of the clock."""
    allow_many_connections()
    rig, seconds = bench.rig, 2 * bench.seconds
    jwksd, gate = with_a_gate(bench, bench.field.settings("ES256") | LIMIT)
    order = Request("/v1/tokens", json.dumps({"claims": CLAIMS | {"groups": "g" * 12_000}}))
    large = question(json.loads(call(jwksd, order)[0])["token"])

    def at_a_gate(connections: int) -> float:
        tally = rig.load(gate, large, seconds, connections).finish()
        return (tally.requests - tally.refused) / tally.seconds

    def issuing(streams: int) -> float:
        output = rig.h2load(jwksd, GRANT, seconds, streams // STREAMS_PER_CONNECTION, STREAMS_PER_CONNECTION)
        return int(re.findall(r"(\d+) 2xx", output)[0]) / seconds

    def race(title: str, fit: int, measure: Callable[[int], float]) -> None:
        loads = {"half of what fits": fit // 2, "twice what fits": 2 * fit, "ten times what fits": 10 * fit}
        bench.race(title, "/s", {f"{name}, {count}": partial(measure, count) for name, count in loads.items()})

    race("A gate with 16 KB tokens, by connections", LARGE_TOKENS_THAT_FIT, at_a_gate)
    race("Issue ES256 over HTTP/2, by streams", STREAMS_THAT_FIT, issuing)
    report.memory("that overload, at 128MiB", jwksd)


def idle_fleet(bench: Bench) -> None:
    """HTTP/2 connections over TLS, each of which has fetched the key set once."""
    allow_many_connections()
    admin_port = free_port()
    settings = bench.field.settings() | bench.rig.tls_settings() | {"IAM_ADMIN_LISTEN": f"127.0.0.1:{admin_port}"}
    jwksd = bench.rig.jwksd(settings)
    opening = preface() + frame(SETTINGS, ACK, 0, b"") + frame(HEADERS, END_HEADERS | END_STREAM, 1, GET_KEYS)
    with contextlib.closing(Flood(jwksd.port, True, 4, IDLE_CONNECTIONS)) as fleet:
        for _ in range(IDLE_CONNECTIONS):
            fleet.connect().sendall(opening)
        time.sleep(1)
        metrics = call(replace(jwksd, port=admin_port, scheme="http"), Request("/metrics"))[0]
    for name in ("connections", "connections_evicted_total"):
        report.row("Idle HTTP/2 connections", name, re.findall(rf"^jwksd_{name} (\d+)", metrics, re.MULTILINE)[0])
    report.memory("those connections", jwksd)
