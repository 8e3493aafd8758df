mod base;
mod jose;

fn main() {}
