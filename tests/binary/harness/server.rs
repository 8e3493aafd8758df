//! A running server, and a client of it.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command};
use std::time::Duration;

use reqwest::blocking::{Client, ClientBuilder, RequestBuilder};
use reqwest::header::HeaderMap;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::*;

pub struct Server {
    pub process: Child,
    pub address: SocketAddr,
    log: NamedTempFile,
    http: Client,
    _site: Site,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Answer {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("{self:?}"))
    }

    #[track_caller]
    pub fn string(&self, member: &str) -> String {
        self.json()[member].as_str().unwrap_or_else(|| panic!("{self:?}")).into()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

pub fn client(roots: &[&str]) -> ClientBuilder {
    let roots = roots.iter().map(|pem| reqwest::Certificate::from_pem(pem.as_bytes()).unwrap());
    Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .timeout(Duration::from_secs(30))
        .tls_certs_only(roots)
}

pub fn send(request: RequestBuilder) -> Answer {
    let response = request.send().unwrap();
    Answer { status: response.status().as_u16(), headers: response.headers().clone(), text: response.text().unwrap() }
}

/// The address in the log line that has `message`.
pub fn logged_address(log: &str, message: &str) -> Option<SocketAddr> {
    let line = log.lines().find(|line| line.contains(message))?;
    line.split('"').find_map(|part| part.parse().ok())
}

impl Server {
    fn around(process: Child, log: NamedTempFile, site: &Site) -> Self {
        Self {
            process,
            address: ([127, 0, 0, 1], 0).into(),
            log,
            http: client(&[]).build().unwrap(),
            _site: site.clone(),
        }
    }

    /// The caller finds the address in the lines.
    pub fn start_with_piped_log(site: &Site) -> (Self, impl Iterator<Item = String> + use<>) {
        let mut process = site.command(&[]).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(process.stderr.take().unwrap()).lines().map(Result::unwrap);
        (Self::around(process, NamedTempFile::new().unwrap(), site), lines)
    }

    pub fn start(site: &Site, mut command: Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || std::fs::File::options().append(true).open(log.path()).unwrap();
        let mut server = Self::around(command.stdout(output()).stderr(output()).spawn().unwrap(), log, site);
        eventually(|| {
            assert!(server.process.try_wait().unwrap().is_none(), "the server exited:\n{}", server.log());
            logged_address(&server.log(), "listening").map(|address| server.address = address).is_some()
        });
        server
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into()
    }

    #[track_caller]
    pub fn await_log(&self, phrase: &str) {
        eventually(|| self.log().contains(phrase));
    }

    /// The most memory that it has had, in MiB.
    pub fn peak_memory(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        kilobytes.trim().trim_end_matches(" kB").parse::<usize>().unwrap() >> 10
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    /// A page of the admin listener.
    pub fn admin(&self, path: &str) -> Answer {
        let address = logged_address(&self.log(), "status and metrics").unwrap();
        send(self.http.get(format!("http://{address}{path}")))
    }
}

impl Api for Server {
    fn request(&self, method: &str, path: &str) -> RequestBuilder {
        self.http.request(method.parse().unwrap(), format!("http://{}{path}", self.address))
    }

    fn send(&self, request: RequestBuilder) -> Answer {
        send(request)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("server log:\n{}", self.log());
        }
    }
}
