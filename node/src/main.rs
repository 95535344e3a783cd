//! The `clewdb` program.

fn main() {}
