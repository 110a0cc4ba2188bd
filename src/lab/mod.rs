//! The laboratory: what measures and predicts the product, behind `qosfs bench`, `demo` and `simulate`.

pub mod bench;
pub mod report;
pub mod simulate;
