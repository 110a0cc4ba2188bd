//! What a valid class file means.

use std::sync::Arc;

use super::class::{Allow, Class, ClassId, DEFAULT_WEIGHT, Role};
use super::rule::Rule;
use super::written::Written;
use super::{printable, suggestion};

/// The classes of a volume, the rules that put processes in them, and how they share the devices.
#[derive(Clone, Debug)]
pub struct Config {
    pub scheduler: SchedulerConfig,
    pub cache: CacheConfig,
    pub volume: VolumeConfig,
    pub classes: Vec<Class>,
    pub rules: Vec<Rule>,
    pub written: Arc<Written>,
}

/// Files that mean the same are equal, however they are written.
impl PartialEq for Config {
    fn eq(&self, other: &Self) -> bool {
        (&self.scheduler, self.cache, self.volume) == (&other.scheduler, other.cache, other.volume)
            && (&self.classes, &self.rules) == (&other.classes, &other.rules)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SchedulerConfig {
    pub policy: PolicyKind,
    /// `None` leaves the choice to the policy.
    pub cost: Option<CostKind>,
    pub capacity_bytes_per_second: Option<u64>,
    pub admission: Admission,
    pub maximizer: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PolicyKind {
    #[default]
    Fair,
    Wrr,
    Htb,
    Obis,
    Reward,
    Fifo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CostKind {
    Time,
    Bytes,
    Requests,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Admission {
    #[default]
    Enforce,
    Advise,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheConfig {
    pub size_bytes: u64,
    pub watermark_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VolumeConfig {
    /// Whether scattered data is written anew without anybody asking.
    pub defrag: bool,
}

impl Admission {
    /// Under `advise`, a refusal becomes a warning.
    pub fn judge(self, verdict: Result<(), String>) -> Result<Option<String>, String> {
        match self {
            Self::Enforce => verdict.map(|()| None),
            Self::Advise => Ok(verdict.err()),
        }
    }
}

impl Config {
    pub(crate) fn class(&self, id: ClassId) -> &Class {
        &self.classes[id.index()]
    }

    pub(crate) fn vacant_ids(&self) -> impl Iterator<Item = ClassId> {
        let vacant = self.classes_by_id().filter(|(_, class)| class.is_vacant());
        vacant.map(|(id, _)| id)
    }

    /// Every class with its id, retired ones too.
    pub(crate) fn classes_by_id(&self) -> impl Iterator<Item = (ClassId, &Class)> {
        (0..).map(ClassId).zip(&self.classes)
    }

    pub(crate) fn class_named(&self, name: &str) -> Option<ClassId> {
        self.classes_by_id()
            .find(|(_, class)| class.is_declared() && class.name == name)
            .map(|(id, _)| id)
    }

    /// As [`Config::class_named`], with a message that suggests another name.
    pub(crate) fn find_class(&self, name: &str) -> Result<ClassId, String> {
        self.class_named(name).ok_or_else(|| {
            let declared = self.classes.iter().filter(|class| class.is_declared());
            let hint = suggestion(name, declared.map(|class| class.name.as_str()));
            format!("there is no class `{}`; {hint}", printable(name))
        })
    }

    /// The parent of an automatic child, or else the class itself. What is shared equally among
    /// classes goes by this, so that a class gains nothing by having many children.
    pub(crate) fn family(&self, id: ClassId) -> ClassId {
        let child = (self.classes.get(id.index())).filter(|class| class.role != Role::Ordinary);
        child.and_then(|child| child.parent).unwrap_or(id)
    }

    /// The class itself, then its parent, and so on up.
    pub(crate) fn lineage(&self, id: ClassId) -> impl Iterator<Item = &Class> {
        std::iter::successors(Some(self.class(id)), |class| {
            class.parent.map(|parent| self.class(parent))
        })
    }

    /// The nearest class that has the key `page_cache` decides.
    pub(crate) fn uses_page_cache(&self, id: ClassId) -> bool {
        (self.lineage(id).find_map(|class| class.page_cache)).unwrap_or(true)
    }

    /// Whether a user with these groups is on the `allow` lists of the class and its ancestors.
    pub(crate) fn allows(&self, id: ClassId, uid: u32, gids: &[u32]) -> bool {
        self.allow_lists(id).all(|allow| allow.admits(uid, gids))
    }

    /// Names the `allow` lists that keep such a user out of the class, for a message.
    pub(crate) fn lists_without(&self, id: ClassId, uid: u32, gids: &[u32]) -> String {
        let refuses = |class: &&Class| class.allow.as_ref().is_some_and(|it| !it.admits(uid, gids));
        let classes = self.lineage(id).filter(refuses);
        let names: Vec<_> = classes.map(|class| printable(&class.name)).collect();
        format!("the `allow` list of class `{}`", names.join("` and of `"))
    }

    /// Whether the class is `default` or above it, and so can have no `allow` list.
    pub(crate) fn holds_default(&self, id: ClassId) -> bool {
        (self.lineage(ClassId::DEFAULT)).any(|class| class.name == self.class(id).name)
    }

    pub(crate) fn allow_lists(&self, id: ClassId) -> impl Iterator<Item = &Allow> {
        self.lineage(id).filter_map(|class| class.allow.as_ref())
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            scheduler: SchedulerConfig::default(),
            cache: CacheConfig {
                size_bytes: 256 << 20,
                watermark_bytes: 128 << 20,
            },
            volume: VolumeConfig { defrag: true },
            classes: vec![
                Class::new("default", DEFAULT_WEIGHT),
                Class::new("maintenance", 10),
            ],
            rules: Vec::new(),
            written: Arc::default(),
        }
    }
}

impl PolicyKind {
    /// Whether it has any use for reservations and file rates.
    pub fn keeps_rates(self) -> bool {
        matches!(self, Self::Fair | Self::Htb | Self::Obis)
    }
}
