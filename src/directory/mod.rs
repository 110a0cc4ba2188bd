//! Makes a directory of another file system a backend. That directory is the *source*, and its file
//! system is *below*. Nothing is kept there but the users' own files.
//!
//! 1. The kernel names a file by its id, for which `nodes` has a `node`: its directory, its name
//!    there, and what it last looked like.
//! 2. A function in `names`, `listing`, `attributes`, `data` or `locks` puts the work in a closure
//!    of system calls.
//! 3. `calls` has that wait for its class's turn or debt, and runs it on a thread of the `pool`,
//!    with the caller's `credentials`.
//! 4. There, `nodes` reaches the file from descriptor to descriptor, one name at a time, and checks
//!    that it is still the same file and still in the `source`.
//!
//! The page cache below would hide who causes its I/O. So `read_ahead` and `write_back` fill and
//! empty it themselves, in the turns of the classes, and `flusher` empties the device's own cache.

mod attributes;
mod backend;
mod calls;
mod closes;
mod core;
mod credentials;
mod data;
mod descriptor;
mod dirty;
mod file;
mod flusher;
mod listing;
mod locks;
mod names;
mod node;
mod nodes;
mod pool;
mod read_ahead;
mod report;
mod source;
mod status;
mod sync;
mod threads;
mod wave;
mod write_back;

pub use backend::{Directory, Options};
pub use source::Source;
