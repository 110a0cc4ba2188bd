//! The proof of `docs/durability.md`: the production file system on simulated devices that lose
//! power, fail and fill up. Everything follows from a seed.

mod history;
mod inspect;
mod machine;
mod scenario;
mod seeds;
mod showcase;
mod simulation;
mod survey;
mod tests;
mod versions;
mod workload;
