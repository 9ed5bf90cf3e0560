//! The `darkhole` command.

fn main() -> std::process::ExitCode {
    darkhole::main()
}
