//! qosfs as one of a system's file systems: under mount(8), init and the kernel's settings.

mod as_root;
mod endings;
mod logs;
