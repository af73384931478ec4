fn main() -> std::process::ExitCode {
    taberna_master::cli::run()
}
