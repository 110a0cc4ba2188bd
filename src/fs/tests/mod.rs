mod attributes;
mod names;
mod random;
