mod base;
mod jose;
mod keystore;
mod reload;
mod rotation;
mod settings;
mod snapshot;
mod tokens;

fn main() {}
