mod base;
mod jose;
mod keystore;
mod rotation;
mod settings;
mod snapshot;

fn main() {}
