fn main() -> std::process::ExitCode {
    keyward_client::helper::run()
}
