mod attributes;
mod costs;
mod names;
mod random;
mod sharing;
