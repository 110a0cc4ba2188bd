fn main() -> std::process::ExitCode {
    qosfs::cli::main()
}
