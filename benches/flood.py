"""Measures the most memory that anonymous callers can make a server hold, and what an honest client gets meanwhile."""

import argparse
import contextlib
import http.client
import itertools
import resource
import socket
import ssl
import struct
import sys
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

from attacks import ATTACKS, Attack
from contestants import SECRET, Contestants
from rig import Rig, allow_many_connections, rigged

# The share of IAM_MEMORY_LIMIT that the peak must stay under.
HIGHEST_PEAK = 0.9
CONNECTIONS_PER_ADDRESS = 100
# So many connections are open, with their handshakes done, before the flood begins.
READY_CONNECTIONS = 2000


@dataclass(frozen=True)
class Trial:
    name: str
    is_secure: bool
    workers: int
    limit_mib: int
    has_address_limit: bool


@dataclass
class Honest:
    asked: int = 0
    tokens: int = 0
    longest_health_check: float = 0


def hasty_tls() -> ssl.SSLContext:
    """Checking the certificate, or a slow curve, would hold the flood back."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_ecdh_curve("prime256v1")
    return context


def ask_honestly(port: int, is_secure: bool, seconds: float) -> Honest:
    """From 127.0.0.1, on a new connection each time. Its secret is in the form, so it stays anonymous for long."""
    form = f"grant_type=client_credentials&client_id=client-0&client_secret={SECRET}".encode()
    result, deadline, tls = Honest(), time.monotonic() + seconds, hasty_tls()

    def succeeds(method: str, path: str, body: bytes | None) -> bool:
        plain = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
        link = http.client.HTTPSConnection("127.0.0.1", port, timeout=10, context=tls) if is_secure else plain
        with contextlib.closing(link), contextlib.suppress(OSError):
            link.request(method, path, body)
            return link.getresponse().status == 200
        return False

    while time.monotonic() < deadline:
        result.asked += 1
        result.tokens += succeeds("POST", "/oauth/token", form)
        began = time.monotonic()
        is_healthy = succeeds("GET", "/healthz", None)
        took = time.monotonic() - began if is_healthy else float("inf")
        result.longest_health_check = max(result.longest_health_check, took)
        time.sleep(0.02)
    return result


class Flood:
    """Connections from 127.0.0.2 and the addresses after it. Past `most`, each new one replaces the oldest."""

    def __init__(self, port: int, is_secure: bool, addresses: int, most: int) -> None:
        self.port, self.tls, self.most = port, hasty_tls() if is_secure else None, most
        self.sources = itertools.cycle(f"127.0.0.{2 + number}" for number in range(addresses))
        self.links, self.opened = deque[socket.socket](), 0

    def connect(self) -> socket.socket:
        if len(self.links) >= self.most:
            self.links.popleft().close()
        link = socket.socket()
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.settimeout(1)
        with contextlib.suppress(OSError):
            link.bind((next(self.sources), 0))
            link.connect(("127.0.0.1", self.port))
            link = self.tls.wrap_socket(link) if self.tls else link
        self.links.append(link)
        self.opened += 1
        return link

    def run(self, attacks: Sequence[Attack], seconds: float) -> None:
        """Attacks on the connections that are open, and then on new ones."""
        deadline = time.monotonic() + seconds
        links = itertools.chain(list(self.links), iter(self.connect, None))
        for link, attack in zip(links, itertools.cycle(attacks)):
            if time.monotonic() > deadline:
                return
            with contextlib.suppress(OSError):
                link.settimeout(0.1)
                attack(link)

    def close(self) -> None:
        for link in self.links:
            link.close()


def measure(rig: Rig, settings: dict[str, str], trial: Trial, attacks: Sequence[Attack], seconds: float) -> bool:
    """Prints a row, and gives whether the trial held."""
    settings = settings | {"IAM_MEMORY_LIMIT": f"{trial.limit_mib}MiB", "TOKIO_WORKER_THREADS": str(trial.workers)}
    settings |= rig.tls_settings() if trial.is_secure else {}
    addresses, most = 4, resource.getrlimit(resource.RLIMIT_NOFILE)[0] - 200
    if trial.has_address_limit:
        settings["IAM_MAX_CONNECTIONS_PER_ADDRESS"] = str(CONNECTIONS_PER_ADDRESS)
        addresses, most = 1, CONNECTIONS_PER_ADDRESS + 20
    server = rig.jwksd(settings)
    flood = Flood(server.port, trial.is_secure, addresses, most)
    with ProcessPoolExecutor(1) as pool, contextlib.closing(flood):
        # The honest client's process starts now, so that it inherits none of the flood's sockets.
        pool.submit(time.sleep, 0).result()
        for _ in range(min(READY_CONNECTIONS, most)):
            flood.connect()
        asking = pool.submit(ask_honestly, server.port, trial.is_secure, seconds)
        flood.run(attacks, seconds)
        honest = asking.result()
        peak = server.megabytes("VmHWM") * 1e6 / (trial.limit_mib << 20)
        server.process.kill()

    is_served = honest.tokens >= 0.99 * honest.asked and honest.longest_health_check < 1
    has_held = peak < HIGHEST_PEAK and (is_served or not trial.has_address_limit)
    cells = [trial.name, server.scheme, trial.workers, trial.limit_mib, "yes" if trial.has_address_limit else "no"]
    cells += [flood.opened, f"{peak:.0%}", f"{honest.tokens} of {honest.asked}", f"{honest.longest_health_check:.2f} s"]
    print("|", " | ".join(map(str, [*cells, "" if has_held else "FAILED"])), "|", flush=True)
    return has_held


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run flood", description=__doc__)
    parser.add_argument("--seconds", type=float, default=3, help="how long each flood lasts; 3 by default")
    parser.add_argument("--only", default="", help="run only the floods whose name has this text")
    parser.add_argument("--workers", type=int, action="append", help="serving threads; 2 and 64 by default")
    parser.add_argument("--limit", type=int, action="append", help="IAM_MEMORY_LIMIT in MiB; 512 and 128 by default")
    options = parser.parse_args()
    allow_many_connections()
    floods = {name: [attack] for name, attack in ATTACKS.items()}
    # The last one waits for the server, which would slow the others down.
    floods["All in turn"] = list(ATTACKS.values())[:-1]
    workers, limits = options.workers or [2, 64], options.limit or [512, 128]
    servers = [*itertools.product(workers, limits, [False]), (workers[0], limits[0], True)]
    print("| Flood | Scheme | Workers | MiB | Limit per address | Connections | Peak | Tokens | Slowest /healthz | |")
    print("|---|---|--:|--:|---|--:|--:|--:|--:|---|")
    outcomes = []
    with rigged() as rig:
        settings = Contestants(rig).settings("ES256")
        for name, server, is_secure in itertools.product(floods, servers, (False, True)):
            if options.only in name:
                outcomes.append(measure(rig, settings, Trial(name, is_secure, *server), floods[name], options.seconds))
    if not all(outcomes):
        sys.exit(f"{outcomes.count(False)} of {len(outcomes)} trials failed")


if __name__ == "__main__":
    main()
