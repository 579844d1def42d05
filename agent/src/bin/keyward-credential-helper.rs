fn main() -> std::process::ExitCode {
    keyward::helper::run()
}
