//! jwksd: the issuer's side of JWT trust. `docs/architecture.md` is the map.

mod base;
mod cli;
mod editing;
mod hardware;
mod http;
mod jose;
mod keystore;
mod reload;
mod rotation;
mod settings;
mod snapshot;
mod tokens;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::run()
}
