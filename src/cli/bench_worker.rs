/// One of the processes that `bench` starts
#[derive(clap::Args)]
pub struct Args {
    job: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    println!("{}", crate::lab::bench::sharing::worker::run(&args.job)?);
    Ok(())
}
