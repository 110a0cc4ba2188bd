//! A file system that gives each class of processes its share of the device.
#![allow(dead_code, unused)]

mod bench;
mod classify;
#[doc(hidden)]
pub mod cli;
mod config;
mod device;
mod dispatch;
mod fs;
mod fuse;
mod profile;
mod qos;
mod report;
mod runtime;
mod stats;
mod store;
mod throttle;
