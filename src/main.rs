mod base;
mod jose;
mod keystore;
mod settings;

fn main() {}
