mod attributes;
mod names;
mod random;
mod sharing;
