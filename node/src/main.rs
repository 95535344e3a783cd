//! The `clewdb` program, which is called `node` in a checkout.

fn main() -> std::process::ExitCode {
    clewdb::cli::main()
}
