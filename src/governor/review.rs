//! Whether the classes may change as asked: the checks of a class file, and admission control.

use crate::config::{Config, Rates, printable};
use crate::qos::Ledger;

/// Why the classes change.
pub enum Occasion {
    /// Open files cannot stand in the way of a new class file.
    Load { has_overrides: bool },
    /// Keys of the class with this name are set.
    Set(String),
    /// Keys go back to what the class file gives them, which is never refused.
    Revert,
}

/// Gives the warnings of a change that may be made, or else the reason and the remedy.
pub fn review(occasion: &Occasion, before: Ledger, after: Ledger) -> Result<Vec<String>, String> {
    let admission = after.config.scheduler.admission;
    let classes_alone = Ledger {
        files: &[],
        ..after
    };
    let mut faults = conflicts(after.config);
    let known = conflicts(before.config);
    match occasion {
        Occasion::Load { has_overrides } => {
            let with_hint = |cause| match has_overrides {
                true => format!(
                    "{cause}; keys that were set at run time count too, and `qosfs config` shows them"
                ),
                false => cause,
            };
            classes_alone.check_policy()?;
            faults.pop().map_or(Ok(()), Err).map_err(with_hint)?;
            let verdict = classes_alone.check_classes().map_err(with_hint);
            Ok(admission.judge(verdict)?.into_iter().collect())
        }
        Occasion::Set(name) => {
            faults.retain(|fault| !known.contains(fault));
            faults.pop().map_or(Ok(()), Err)?;
            let class = after.config.class(after.config.find_class(name)?);
            let policy = after.config.scheduler.policy;
            let earlier = before
                .config
                .class_named(name)
                .map(|id| before.config.class(id).reserve);
            if !policy.keeps_rates()
                && ![Some(Rates::default()), earlier].contains(&Some(class.reserve))
            {
                return Err(format!(
                    "the policy {policy} has no reservations; use fair or htb"
                ));
            }
            let who = format!("class `{}`", printable(name));
            let verdict = before.check_step(&after, &who, after.bytes_per_second(&class.reserve));
            let (mut warnings, given) = (
                after.config.warnings_of_classes(),
                before.config.warnings_of_classes(),
            );
            warnings.retain(|warning| !given.contains(warning));
            warnings.extend(admission.judge(verdict)?);
            Ok(warnings)
        }
        Occasion::Revert => {
            faults.retain(|fault| !known.contains(fault));
            let books_more = after.booked() > before.booked();
            faults.extend(classes_alone.check_classes().err().filter(|_| books_more));
            Ok(faults)
        }
    }
}

/// A sentence for each class that has reserved more than a limit lets it have.
fn conflicts(config: &Config) -> Vec<String> {
    let conflict = |(id, _)| Some(config.reservation_above_limit(id)?.1);
    config.classes_by_id().filter_map(conflict).collect()
}
