//! What nested weights come to.

use crate::config::{ClassId, Config};

/// The class itself, then its parent, and so on up.
pub fn lineage(config: &Config, class: ClassId) -> impl Iterator<Item = ClassId> {
    std::iter::successors(Some(class), |class| config.class(*class).parent)
}

/// One weight for each class, for rules that know no nesting: children divide their parent's.
pub fn flattened(config: &Config) -> Vec<f64> {
    let mut children_weight = vec![0.0; config.classes.len()];
    for class in config.classes.iter().filter(|class| !class.retired) {
        if let Some(parent) = class.parent {
            children_weight[parent.index()] += f64::from(class.weight);
        }
    }
    let level = |id: ClassId| {
        let class = &config.classes[id.index()];
        let weight = f64::from(class.weight);
        let siblings = class.parent.map(|parent| children_weight[parent.index()]);
        weight / siblings.map_or(1.0, |siblings: f64| siblings.max(weight))
    };
    (0..config.classes.len() as u32)
        .map(|index| lineage(config, ClassId(index)).map(level).product())
        .collect()
}
