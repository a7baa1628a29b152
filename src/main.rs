fn main() -> std::process::ExitCode {
    slotwise::run()
}
