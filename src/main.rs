mod base;
mod jose;
mod settings;

fn main() {}
