//! Coverage-guided fuzz targets for each parser that jwksd has. `fuzz/run` builds and runs them.
#![no_main]
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod config;
mod fixture;
mod keys;
mod requests;
mod token;

use std::sync::OnceLock;

use fixture::Fixture;

struct Target {
    /// Good inputs to start from.
    seeds: fn(&Fixture) -> Vec<Vec<u8>>,
    /// Panics if the input breaks the target's property.
    check: fn(&Fixture, &[u8]),
}

fn target(name: &str) -> Target {
    match name {
        "keystore" => Target { seeds: keys::keystore_seeds, check: keys::keystore },
        "trusted_set" => Target { seeds: keys::trusted_set_seeds, check: keys::trusted_set },
        "pem" => Target { seeds: keys::pem_seeds, check: keys::pem },
        "env_file" => Target { seeds: config::env_file_seeds, check: config::env_file },
        "policy" => Target { seeds: config::policy_seeds, check: config::policy },
        "kms_uri" => Target { seeds: config::kms_uri_seeds, check: config::kms_uri },
        "pkcs11_uri" => Target { seeds: config::pkcs11_uri_seeds, check: config::pkcs11_uri },
        "jws" => Target { seeds: token::jws_seeds, check: token::jws },
        "jwe" => Target { seeds: token::jwe_seeds, check: token::jwe },
        "request" => Target { seeds: requests::body_seeds, check: requests::body },
        _ => panic!("FUZZ_TARGET names no target; see fuzz/run"),
    }
}

static RUN: OnceLock<(Target, Fixture)> = OnceLock::new();

fn start() -> (Target, Fixture) {
    let target = target(&std::env::var("FUZZ_TARGET").unwrap_or_default());
    let fixture = Fixture::new();
    for (index, seed) in (target.seeds)(&fixture).iter().enumerate() {
        std::fs::write(format!("corpus/seed-{index}"), seed).unwrap();
    }
    (target, fixture)
}

libfuzzer_sys::fuzz_target!(
    init: {
        RUN.get_or_init(start);
    },
    |input: &[u8]| {
        let (target, fixture) = RUN.get_or_init(start);
        (target.check)(fixture, input);
    }
);
