fn main() -> std::process::ExitCode {
    taberna::cli::run()
}
